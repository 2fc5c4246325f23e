"""Covariates and population for each subarea, from rasters and vector files."""
