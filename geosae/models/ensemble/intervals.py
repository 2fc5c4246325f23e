"""From errors in areas' levels to intervals for their indicators."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from geosae.models.ensemble.blend import Blend
from geosae.models.ensemble.posterior import AreaErrors
from geosae.models.problem import Floats
from geosae.models.uncertainty import Uncertainty

# The mean and sd of the log widening, for a survey too small to measure it.
_UNMEASURED_WIDENING = 0.0, 0.6
_STEPS = np.linspace(-6, 6, 25)
_EDGE, _WIDEST_EDGE = 0.1, 0.005


def widening(blend: Blend) -> tuple[float, float]:
    """The mean and sd of the log factor on the variance of the model's errors."""
    if blend.validation is None:
        return _UNMEASURED_WIDENING
    return blend.validation.widening(blend.validation.levels.by_candidate @ blend.weights)


def intervals(blend: Blend, estimate: Floats, count: int, rng: np.random.Generator) -> Uncertainty:
    """Percentile intervals from `count` joint draws of all areas' true indicators."""
    problem = blend.problem
    posterior = AreaErrors(problem, blend.process, blend.features, blend.representatives)
    model, noise = posterior.draw(count, rng)
    variance = np.mean((model + noise) ** 2, axis=0)
    # Sampling noise is known. Only the model's part is in doubt, and held-out areas test it.
    factor = rng.lognormal(*widening(blend), (count, 1)) * (1 + blend.novelty)
    # Where the blend departs from the process, one of the two is wrong by about that much.
    departure = problem.averaging @ (blend.level - blend.levels.of_process)
    errors = np.sqrt(factor) * model + noise + departure * rng.standard_normal((count, 1))
    errors -= errors.mean(axis=0)
    draws = _indicator_draws(blend, estimate, errors, variance)
    return _reaching_the_ends(Uncertainty.from_draws(estimate, draws, problem.bounds), blend)


def _indicator_draws(blend: Blend, estimate: Floats, errors: Floats, variance: Floats) -> Floats:
    """Move all of an area's subareas by its error; the rest of their variance averages out."""
    chosen, sd = blend.representatives, np.sqrt(np.mean(errors**2, axis=0))
    averaging, subareas = chosen.averaging, chosen.subareas
    level, total = blend.level[subareas], blend.levels.variance[subareas]
    moved = level + _STEPS[:, None] * sd[chosen.area]
    curves = blend.indicators(moved, total - variance[chosen.area], subareas)
    curves = np.stack([averaging @ step for step in curves], axis=-1)
    # The representatives give the shape of the error, and all subareas together its centre.
    centres = averaging @ blend.indicators(level, total, subareas)
    means = ndimage.gaussian_filter1d(curves, 1 / (_STEPS[1] - _STEPS[0]), mode="nearest")
    draws = np.empty((len(errors), *estimate.shape))
    for area, column in np.ndindex(estimate.shape):
        curve, mean, centre = (each[area, column] for each in (curves, means, centres))
        # Widened errors on a bent curve would move the draws' mean off the estimate.
        sign = np.sign(mean[-1] - mean[0])
        shift = np.interp(sign * centre, sign * mean, _STEPS).clip(-1, 1)
        draws[:, area, column] = (
            np.interp(errors[:, area] / sd[area] + shift, _STEPS, curve) - centre
        )
    return estimate + draws


def _reaching_the_ends(uncertainty: Uncertainty, blend: Blend) -> Uncertainty:
    """A model's rate is never quite 0 or 1, but an area's can be: take a limit so near for it."""
    bounds, observations = blend.problem.bounds, blend.process.observations
    rate = np.average(observations.indicators, axis=0, weights=observations.weight)
    is_share = (bounds[0] == 0) & (bounds[1] == 1)
    edge = np.minimum(_EDGE * np.minimum(rate, 1 - rate), _WIDEST_EDGE)

    def stretched(distance: Floats) -> Floats:
        """From the end: none of it within one edge, and all of it beyond four."""
        return np.clip((distance - edge) * 4 / 3, 0, distance)

    lower = np.where(is_share, stretched(uncertainty.lower), uncertainty.lower)
    room = 1 - uncertainty.upper
    upper = uncertainty.upper + is_share * (room - stretched(room))
    return replace(uncertainty, lower=lower, upper=np.minimum(upper, bounds[1]))
