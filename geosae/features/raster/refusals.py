"""Pixels that must not be summed, refused where a zone touches them."""

import numpy as np

from geosae.errors import InputError
from geosae.features.raster import kernels
from geosae.features.raster.coverage import Coverage
from geosae.io.rasters.pixels import Doubt, Values


def refuse_doubts(doubts: list[Doubt], coverage: Coverage) -> None:
    """Refuse likely codes for missing data."""
    for band, value, where in doubts:
        if kernels.sums(coverage, where.ravel().astype(np.float32))[2].any():
            raise InputError(
                f"{band.file} holds the value {value:.10g}, which looks like a code for missing "
                f"data that the file does not declare. Add nodata = {value:.10g} to leave it out, "
                "or a valid_range that includes it if it is a true value."
            )


def refuse_negative(values: Values, coverage: Coverage, source: str) -> None:
    """Refuse negative counts."""
    if (least := least_if_negative(values, coverage)) < 0:
        raise InputError(
            f"{source} holds negative counts, such as {least:.7g}. If that means no data, add "
            f"nodata = {least:.7g}; valid_range = [0, inf] leaves out all negative values."
        )


def least_if_negative(values: Values, coverage: Coverage) -> float:
    """The least covered value, or 0."""
    if not np.fmin.reduce(values) < 0:
        return 0.0
    return kernels.spread(coverage, values, np.zeros(len(coverage.first_run) - 1))[0].min(initial=0)
