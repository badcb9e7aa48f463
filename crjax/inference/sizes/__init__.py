"""The distribution of a population's size: given the rest, summed out, or as a posterior."""
