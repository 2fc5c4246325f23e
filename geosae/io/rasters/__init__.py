"""Raster files as layers, each one band at one date, that are read a window at a time."""
