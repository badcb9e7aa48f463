"""A folder for each family of models, in pure JAX for one data set.

A family may build on `closed`; otherwise none imports another.
"""
