"""Counts, lengths, areas and distances of points, lines and polygons."""
