"""Estimators without a prior. docs/models.md states their conventions."""
