"""The two-level residual bootstrap of Merfeld and Newhouse (2023), which refits nothing."""

import numpy as np
from scipy import sparse

from geosae.models.problem import Floats
from geosae.runtime.parallel import parallel_map

_DRAWS_PER_TASK = 1_000_000


def residual_draws(
    averaging: sparse.csr_array,
    subarea_residuals: Floats,
    area_residuals: Floats,
    replicates: int,
    rng: np.random.Generator,
) -> Floats:
    """What to add to the estimates, replicates by areas by indicators.

    Every subarea draws a residual, these are averaged over its area, and every area adds one of
    its own. A draw takes a whole row of residuals, so indicators keep their correlation.
    """
    step = max(1, _DRAWS_PER_TASK // averaging.shape[1])
    counts = [min(step, replicates - start) for start in range(0, replicates, step)]
    tasks = zip(counts, rng.integers(2**63, size=len(counts)), strict=True)
    shared = averaging, subarea_residuals, area_residuals
    return np.concatenate(list(parallel_map(_draw, shared, tasks, label="Bootstrap")))


def _draw(shared: tuple[sparse.csr_array, Floats, Floats], task: tuple[int, int]) -> Floats:
    (averaging, subarea_residuals, area_residuals), (count, seed) = shared, task
    rng, (areas, subareas) = np.random.default_rng(seed), averaging.shape
    drawn = subarea_residuals.take(rng.integers(len(subarea_residuals), size=subareas * count), 0)
    means = (averaging @ drawn.reshape(subareas, -1)).reshape(areas, count, -1)
    return means.swapaxes(0, 1) + rng.choice(area_residuals, (count, areas))
