"""Ways to move values so that each group's weighted mean equals its target."""

from typing import Literal

import numpy as np
from scipy import special

from geosae.models.problem import Floats, Ints

Kind = Literal["bounded", "ratio", "additive", "mse"]
# Odds are taken a little way past 0 and 1, so that a share at either end can move too.
_MARGIN = 0.01
_WIDEST_LOGIT_SHIFT, _HALVINGS = 16.0, 48


def adjust(
    values: Floats,
    groups: Ints,
    share: Floats,
    targets: Floats,
    bounds: Floats,
    kind: Kind = "bounded",
    mse: Floats | None = None,
) -> tuple[Floats, np.ndarray]:
    """The moved values, and the groups where `kind` left the bounds and gave way to "bounded".

    `share` adds up to one in each group.
    """
    if kind == "bounded":
        return _bounded(values, groups, share, targets, bounds), np.zeros(len(targets), bool)
    key = {"ratio": values, "mse": mse}.get(kind)
    moved = _in_proportion(values, groups, share, targets, key)
    strayed = np.bincount(groups, (moved < bounds[0]) | (moved > bounds[1]), len(targets)) > 0
    if strayed.any():
        moved = np.where(strayed[groups], _bounded(values, groups, share, targets, bounds), moved)
    return moved, strayed


def _in_proportion(
    values: Floats, groups: Ints, share: Floats, targets: Floats, key: Floats | None
) -> Floats:
    """Share out each group's shortfall in proportion to `key`, or equally where it is nil."""
    shortfall = (targets - np.bincount(groups, share * values, len(targets)))[groups]
    if key is None:
        return values + shortfall
    mean_key = np.bincount(groups, share * key)[groups]
    return values + shortfall * np.divide(key, mean_key, np.ones(len(key)), where=mean_key != 0)


def _bounded(
    values: Floats, groups: Ints, share: Floats, targets: Floats, bounds: Floats
) -> Floats:
    """One shift of the log odds for shares, a ratio for positive values, and else a constant."""
    low, high = bounds
    values = np.clip(values, low, high)
    if np.isinf(high):
        key = values - low if np.isfinite(low) else None
        return np.maximum(_in_proportion(values, groups, share, targets, key), low)
    logit = special.logit((values + _MARGIN) / (1 + 2 * _MARGIN))

    def shifted(shift: Floats) -> Floats:
        return np.clip(special.expit(logit + shift[groups]) * (1 + 2 * _MARGIN) - _MARGIN, 0, 1)

    shift = np.zeros(len(targets))
    for step in _WIDEST_LOGIT_SHIFT / 2.0 ** np.arange(1, _HALVINGS):
        means = np.bincount(groups, share * shifted(shift), len(targets))
        shift += np.where((means < targets) | (targets >= 1), step, -step)
    return shifted(shift)
