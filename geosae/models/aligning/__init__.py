"""Checks a survey against a population, and turns both into a `Problem`."""

from geosae.models.aligning.assembly import align

__all__ = ["align"]
