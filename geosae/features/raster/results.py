"""From a layer's tally to its columns."""

from collections.abc import Iterator

import numpy as np

from geosae.errors import InputError
from geosae.features.arrays import Floats, ratio
from geosae.features.columns import Column
from geosae.features.raster.statistics import Statistics
from geosae.features.raster.tally import Tally
from geosae.features.recipe import Feature
from geosae.io.rasters.layers import slug


def layer_columns(
    tally: Tally, statistics: Statistics, feature: Feature, unit: str
) -> Iterator[Column]:
    """The statistics in the user's order. A zone with no valid pixel has none, but for a sum."""
    weight = tally["weight"]
    for name in statistics.names:
        if name == "share":
            for label, weights in _classes(tally, feature).items():
                yield Column((name, label), ratio(weights, weight), "share")
        elif name == "majority":
            yield Column((name,), _majority(tally, feature), "class")
        elif name == "valid_share":
            yield Column((name,), ratio(weight, tally["whole"]).clip(max=1), "share")
        elif name in statistics.thresholds:
            yield Column((name,), ratio(tally[name], weight), "share")
        else:
            yield Column((name,), _value(tally, name), unit)


def _value(tally: Tally, name: str) -> Floats:
    if name == "mean":
        return tally.mean
    if name == "sd":
        return np.sqrt(ratio(tally["squares"], tally["weight"]))
    if name == "weighted_mean":
        return ratio(tally["by_people"], tally["people"])
    # Rasters of counts mark empty land as missing, so a sum is zero wherever the raster reaches.
    return np.where(tally["reached" if name == "sum" else "weight"] > 0, tally[name], np.nan)


def _groups(feature: Feature) -> dict[str, list[float]]:
    stated = feature.classes or {}
    groups = stated if isinstance(stated, dict) else {str(code): [code] for code in stated}
    try:
        return {slug(name): [*dict.fromkeys(map(float, codes))] for name, codes in groups.items()}
    except ValueError:
        raise InputError(
            f"{feature.title}: the classes of a raster are its numbers. To name them, write "
            "classes = { forest = [10, 20], built = 50 }."
        ) from None


def _classes(tally: Tally, feature: Feature) -> dict[str, Floats]:
    groups = _groups(feature) or {f"{code:.0f}": [code] for code in sorted(tally.classes)}
    nothing = np.zeros(tally.zones)
    return {
        label: sum((tally.classes.get(code, nothing) for code in codes), nothing)
        for label, codes in groups.items()
    }


def _majority(tally: Tally, feature: Feature) -> np.ndarray:
    """The code of the largest class, or its name where classes are named. The last wins a tie."""
    named = isinstance(feature.classes, dict)
    grouped = {code for codes in _groups(feature).values() for code in codes} if named else set()
    candidates: dict[object, Floats] = {
        f"{code:.0f}" if named else code: tally.classes[code]
        for code in sorted(set(tally.classes) - grouped)
    }
    if named:
        candidates.update(_classes(tally, feature).items())
    majority = np.full(tally.zones, np.nan, object if named else float)
    largest = np.zeros(tally.zones)
    for label, weights in candidates.items():
        majority[(weights > 0) & (weights >= largest * (1 - 1e-12))] = label
        largest = np.maximum(largest, weights)
    return majority
