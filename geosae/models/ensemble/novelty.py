"""Which subareas are unlike anything in the sample."""

import numpy as np

from geosae.models.ensemble.covariance import squared_distances
from geosae.models.ensemble.features import Features, Singles, blocks
from geosae.models.ensemble.process import Process
from geosae.models.problem import Floats, Ints

_FAR_QUANTILE = 0.99
_BEYOND_RANGE = 0.5


def is_novel(subareas: Ints, process: Process, features: Features) -> np.ndarray:
    """Whether each is far from every sampled place, or far outside the range of a main feature.

    Far means farther than nearly all sampled places are from those of other areas (Meyer and
    Pebesma 2021). Scores hide how extreme a value is, so the range is in the features' own units.
    """
    covariance, observed = process.covariance, process.observations.points
    if not features.names:
        return np.zeros(len(subareas), bool)
    apart = _squared_distances(process.embedded, process.embedded)
    apart[observed.area[:, None] == observed.area] = np.inf
    far = np.quantile(apart.min(axis=1), _FAR_QUANTILE, method="higher")

    main = covariance.relevance >= np.median(covariance.relevance)
    extremes = [_extremes(features.values(b)) for b in blocks(np.unique(observed.links.indices))]
    lowest, highest = _extremes(np.vstack(extremes))
    main &= highest > lowest
    reach = (0.5 + _BEYOND_RANGE) * (highest - lowest)

    novel = []
    for block in blocks(subareas):
        values = features.values(block)
        distances = _squared_distances(covariance.embed(features.scores(values)), process.embedded)
        outside = np.abs(values - (lowest + highest) / 2) > reach
        novel.append((distances.min(axis=1) > far + 1e-4) | outside[:, main].any(axis=1))
    return np.concatenate(novel)


def _squared_distances(a: Singles, b: Singles) -> Singles:
    return squared_distances(a, b, a @ b.T)


def _extremes(values: Floats) -> Floats:
    return np.array([values.min(axis=0), values.max(axis=0)])
