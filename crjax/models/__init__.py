"""The models: pure JAX, for one data set and one chain."""
