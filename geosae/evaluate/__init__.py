"""Diagnostics, cross-validation and simulation."""
