"""Shapes: boundaries, points and lines, from vector files or from tables."""
