"""The statistics that can be asked of a raster, and what each needs from the pixels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from geosae.errors import InputError
from geosae.runtime.notices import suggestion

NUMBER = r"-?\d+(?:\.\d+)?"

_PLAIN = ("mean", "sum", "min", "max", "sd", "valid_share", "weighted_mean", "share", "majority")
_EXAMPLES = ("median", "q25", "share_above_10", "share_below_10")
_SYNONYMS = {"std": "sd", "stdev": "sd", "mode": "majority", "frac": "share", "total": "sum"}


@dataclass(frozen=True)
class Statistics:
    """A checked list of statistics, in the user's order."""

    names: tuple[str, ...]

    @classmethod
    def parse(cls, names: Sequence[str], source: str) -> "Statistics":
        """Refuse the names that mean nothing."""
        statistics = cls(tuple(dict.fromkeys(names)))
        known = {*_PLAIN, *statistics.levels, *statistics.thresholds}
        for name in names:
            if name not in known:
                hint = suggestion(_SYNONYMS.get(name, name), [*_PLAIN, *_EXAMPLES])
                raise InputError(f"{source}: a raster has no statistic {name!r}. {hint}")
        return statistics

    def any_of(self, *names: str) -> bool:
        """Whether any of these is asked for."""
        return not set(names).isdisjoint(self.names)

    @cached_property
    def levels(self) -> dict[str, float]:
        """The level of each quantile, from 0 to 1."""
        return {
            name: 0.5 if name == "median" else float(name[1:]) / 100
            for name in self.names
            if re.fullmatch(r"median|q(\d\d?(\.\d+)?|100)", name)
        }

    @cached_property
    def thresholds(self) -> dict[str, tuple[bool, float]]:
        """For each share beyond a threshold, whether it lies above, and the threshold."""
        found = (re.fullmatch(rf"share_(above|below)_({NUMBER})", name) for name in self.names)
        return {match[0]: (match[1] == "above", float(match[2])) for match in found if match}
