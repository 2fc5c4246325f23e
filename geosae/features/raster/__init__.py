"""Statistics of raster pixels inside zones."""
