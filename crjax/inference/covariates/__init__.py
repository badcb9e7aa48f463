"""Covariates: their design, their effect on capture, and the unseen that they imply."""
