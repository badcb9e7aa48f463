"""A model as its likelihood, and each method of inference for it, written once."""
