"""Models of households: the nested-error family."""
