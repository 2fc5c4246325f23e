"""Rasters from plain addresses and STAC catalogs."""
