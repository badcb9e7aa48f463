"""One pool of posterior draws, which all the data sets of a design weigh by a matrix product."""
