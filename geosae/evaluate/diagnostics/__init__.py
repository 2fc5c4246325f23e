"""The checks of a fitted model. `diagnosis` runs them all."""
