"""Maps and charts, and the look that they share."""
