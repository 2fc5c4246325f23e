"""Points, lines and polygons: published tables, ACLED and OpenStreetMap."""
