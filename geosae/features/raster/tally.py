"""What one layer's pixels add up to in each zone: taken block by block, then put together."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from geosae.errors import InputError
from geosae.features.arrays import Floats, Ints, ratio
from geosae.features.raster import kernels
from geosae.features.raster.coverage import Coverage
from geosae.features.raster.quantiles import Bracket, Sketch, quantiles_by_zone, sketch
from geosae.features.raster.statistics import Statistics
from geosae.io.rasters.pixels import Values

_EMPTY = {"min": np.inf, "max": -np.inf}
_JOIN = {"min": np.minimum, "max": np.maximum}


@dataclass
class Tally:
    """Totals by zone: named ones, one for each class, and sketches for the quantiles."""

    zones: int
    totals: dict[str, Floats] = field(default_factory=dict)
    classes: dict[float, Floats] = field(default_factory=dict)
    sketches: dict[int, list[Sketch]] = field(default_factory=lambda: defaultdict(list))

    def __getitem__(self, name: str) -> Floats:
        if name not in self.totals:
            self.totals[name] = np.full(self.zones, _EMPTY.get(name, 0.0))
        return self.totals[name]

    @property
    def mean(self) -> Floats:
        """The mean by area."""
        return ratio(self["weighted"], self["weight"])

    def add(self, part: "Tally", zones: Ints) -> None:
        """Take in a block's tally, whose zones are these."""
        if "squares" in part.totals:
            # Chan's update: squares about the common mean, without cancellation.
            before, added = self["weight"][zones], part["weight"]
            shift = part.mean - ratio(self["weighted"][zones], before)
            self["squares"][zones] += np.nan_to_num(
                shift**2 * ratio(before * added, before + added)
            )
        for name, values in part.totals.items():
            self[name][zones] = _JOIN.get(name, np.add)(self[name][zones], values)
        for code, weights in part.classes.items():
            if code not in self.classes:
                self.classes[code] = np.zeros(self.zones)
            self.classes[code][zones] += weights
        for place, sketches in part.sketches.items():
            self.sketches[int(zones[place])] += sketches


def tally_block(
    statistics: Statistics, values: Values, coverage: Coverage, people: Coverage | None, source: str
) -> Tally:
    """Everything but quantiles, for the zones of one block."""
    weight, weighted, plain = kernels.sums(coverage, values)
    tally = Tally(len(weight), {"weight": weight, "weighted": weighted})
    if statistics.any_of("sum"):
        tally.totals["sum"] = plain
    if statistics.any_of("min", "max", "sd"):
        spread = kernels.spread(coverage, values, tally.mean)
        tally.totals |= zip(("min", "max", "squares"), spread, strict=True)
    if people is not None:
        tally.totals["people"], tally.totals["by_people"], _ = kernels.sums(people, values)
    for name, (above, threshold) in statistics.thresholds.items():
        beyond = values > threshold if above else values < threshold
        tally.totals[name] = kernels.sums(coverage, beyond.astype(values.dtype))[1]
    if statistics.any_of("share", "majority"):
        codes, weights = kernels.class_weights(coverage, values)
        if len(codes) > kernels.MOST_CLASSES or (codes != codes.round()).any():
            raise InputError(
                f"{source} does not hold classes: it has fractions, or over {kernels.MOST_CLASSES} "
                'different values. Use kind = "continuous", or, if it was resampled, export it '
                "again by nearest neighbour."
            )
        tally.classes = dict(zip(codes.tolist(), weights, strict=True))
    return tally


def add_quantiles(
    tally: Tally,
    levels: dict[str, float],
    values: Values,
    coverage: Coverage,
    split: NDArray[np.bool_],
    brackets: list[Bracket | None],
    groups: int,
) -> None:
    """Give whole zones their quantiles, and a sketch to those that are `split` between blocks."""
    first, found, weights = kernels.listed(coverage, values)
    for place in np.flatnonzero(split & (np.diff(first) > 0)).tolist():
        own = slice(first[place], first[place + 1])
        tally.sketches[place].append(sketch(found[own], weights[own], brackets[place], groups))
    if split.all():
        return
    whole = np.repeat(~split, np.diff(first))
    first = np.r_[0, np.cumsum(np.diff(first) * ~split)]
    rows = quantiles_by_zone(first, found[whole], weights[whole], np.array([*levels.values()]))
    tally.totals |= zip(levels, np.nan_to_num(rows), strict=True)
