"""Fitting a model to data. `fit.py` holds the whole path."""
