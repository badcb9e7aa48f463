"""Drivers own `jit`, precision and batching; they validate, warn, raise and return NumPy."""
