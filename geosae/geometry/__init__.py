"""Projections, grids and the cutting of cells at borders."""
