"""Google Earth Engine: pixels on their native grid, or means computed on the server."""
