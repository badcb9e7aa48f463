"""Frozen pytrees for data and priors, and the status codes."""
