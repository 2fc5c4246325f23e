"""Models of direct estimates: Fay-Herriot, its nonlinear form and the subarea model."""
