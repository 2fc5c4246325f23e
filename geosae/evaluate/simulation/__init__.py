"""Methods compared on repeated samples from a population whose truth is known."""

from geosae.evaluate.simulation.study import simulate

__all__ = ["simulate"]
