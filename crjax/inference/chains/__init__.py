"""Markov chains: the sampling loop, its starts and its diagnostics."""
