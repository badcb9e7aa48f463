"""Sampling, exact posteriors, estimators and simulators: pure JAX, for one data set."""
