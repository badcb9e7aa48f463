"""Simulation studies: what they are, how they are cut into chunks, run, stored and summed up."""
