"""Poverty maps from boundaries, satellite data and a household survey."""
