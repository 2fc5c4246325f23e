"""The random part of MERF: area effects in the residuals of a forest."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from geosae.models.problem import Floats, Ints


@dataclass(frozen=True, eq=False)
class AreaEffects:
    """The fit of residual = u[area] + e, with Var(e) = `site_variance` + a known noise."""

    area_variance: float
    site_variance: float
    effect: Floats  # by area; zero where unsampled
    shrinkage: Floats
    log_likelihood: float


def fit_area_effects(
    residual: Floats, noise: Floats, weight: Floats, area: Ints, areas: int
) -> AreaEffects:
    """Maximum likelihood with no intercept, then the best linear predictor of each effect.

    As in the pseudo-EBLUP of You and Rao (2002), weights enter the effects but not the variances.
    """
    scale = float(np.mean(residual**2))
    if scale == 0:
        return AreaEffects(0.0, 0.0, np.zeros(areas), np.zeros(areas), 0.0)
    best = minimize(
        _deviance,
        x0=[0.2, 0.8],
        args=(residual / np.sqrt(scale), noise / scale, area),
        jac=True,
        method="L-BFGS-B",
        bounds=[(0, None), (1e-6, None)],
        options={"ftol": 1e-13, "gtol": 1e-9},
    )
    area_variance, site_variance = (float(value) * scale for value in best.x)
    share = weight / np.bincount(area, weight)[area]
    error = np.bincount(area, share**2 * (site_variance + noise), areas)
    shrinkage = np.divide(area_variance, area_variance + error, np.zeros(areas), where=error > 0)
    effect = shrinkage * np.bincount(area, share * residual, areas)
    log_likelihood = -len(area) * (best.fun + np.log(2 * np.pi * scale)) / 2
    return AreaEffects(area_variance, site_variance, effect, shrinkage, float(log_likelihood))


def _deviance(
    variances: Floats, residual: Floats, noise: Floats, area: Ints
) -> tuple[float, Floats]:
    """Minus twice the log-likelihood per site, less its constant, and its gradient."""
    between, within = variances
    precision = 1 / (within + noise)
    information, score = np.bincount(area, precision), np.bincount(area, precision * residual)
    damping = 1 / (1 + between * information)
    whitened = precision * (residual - (between * damping * score)[area])
    value = whitened @ residual - np.log(precision).sum() - np.log(damping).sum()
    gradient = [
        information @ damping - np.sum((damping * score) ** 2),
        precision.sum() - between * damping[area] @ precision**2 - whitened @ whitened,
    ]
    return value / len(area), np.array(gradient) / len(area)
