"""How alike two places' levels are expected to be: a sum of parts, each with its own variance."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from geosae.models.ensemble.features import Points, Singles
from geosae.models.ensemble.observations import Observations
from geosae.models.problem import Floats

# The distance over which each spatial effect fades, as a share of the country's radius.
RANGES = {"local": 0.03, "near": 0.15, "far": 0.6}
# The variance of the overall level, which is wide enough to leave it to the data.
INTERCEPT = 4.0


@dataclass(frozen=True, eq=False)
class Covariance:
    """Random effects, and a linear and a curved function of the features.

    The parts are the keys of `variances`: those of RANGES, "region", "area", "subarea", "cluster",
    "linear" and "curved". One that the data cannot have is absent.
    """

    variances: dict[str, float]
    relevance: Floats  # of each feature, adding up to one
    roughness: float  # of the curved function: one over its squared range
    centre: Floats  # of the sampled places' scores

    def embed(self, scores: Singles) -> Singles:
        """Coordinates in which features count by their relevance."""
        return (scores - self.centre.astype(np.float32)) * np.sqrt(self.relevance, dtype=np.float32)

    def of_features(self, a: Singles, b: Singles) -> Singles:
        """The covariance that comes from features, between embedded points."""
        products = a @ b.T
        total = self.variances.get("linear", 0.0) * products
        if curved := self.variances.get("curved"):
            total += curved * matern(self.roughness * squared_distances(a, b, products))[0]
        return total

    def of_effects(self, a: Points, b: Points) -> Singles:
        """The covariance that comes from the overall level and the effects of places."""
        total = np.full((len(a), len(b)), INTERCEPT, np.float32)
        for name, correlation in correlations(a, b).items():
            total += self.variances.get(name, 0.0) * correlation
        return total

    def among(self, observations: Observations) -> Floats:
        """As `of_effects`, between observations, which also have their cluster's effect."""
        total = np.full((len(observations), len(observations)), INTERCEPT)
        for name, correlation in observed_correlations(observations).items():
            total += self.variances.get(name, 0.0) * correlation
        return total

    def variance(self, embedded: Singles) -> Floats:
        """Of a cluster's level, before the survey is seen."""
        others = sum(value for name, value in self.variances.items() if name != "linear")
        linear = self.variances.get("linear", 0.0) * (embedded**2).sum(axis=1, dtype=float)
        return INTERCEPT + others + linear


def correlations(a: Points, b: Points) -> dict[str, Singles]:
    """Each effect's correlation between two sets of points."""
    parts = {
        "region": a.region[:, None] == b.region,
        "area": a.area[:, None] == b.area,
        "subarea": (b.links @ a.links.T).T.toarray(),
    }
    if a.position.size:
        distance = cdist(a.position, b.position).astype(np.float32)
        parts |= {name: np.exp(distance * (-1 / reach)) for name, reach in RANGES.items()}
    return {name: part.astype(np.float32, copy=False) for name, part in parts.items()}


def observed_correlations(observations: Observations) -> dict[str, Singles]:
    """Each effect's correlation between observations."""
    parts = correlations(observations.points, observations.points)
    # A displaced cluster lies wholly in one of its candidates, and has that one's whole effect.
    np.fill_diagonal(parts["subarea"], 1.0)
    parts["cluster"] = (observations.cluster[:, None] == observations.cluster).astype(np.float32)
    return parts


def squared_distances(a: Singles, b: Singles, products: Singles) -> Singles:
    """Between the rows of `a` and `b`, from their inner products."""
    squares = (a**2).sum(axis=1)[:, None] - 2 * products
    squares += (b**2).sum(axis=1)
    return np.maximum(squares, 0, out=squares)


def matern(squared_distance: Singles) -> tuple[Singles, Singles]:
    """The Matérn correlation of order 3/2, and its slope in the squared distance."""
    distance = np.sqrt(3 * squared_distance)
    decay = np.exp(-distance)
    return (1 + distance) * decay, np.float32(-1.5) * decay


def cholesky(covariance: Floats, noise: Floats | float) -> Floats:
    """The lower root of a covariance with noise added to its diagonal.

    Covariances are computed in single precision. Where the rounding of a large one outweighs the
    noise, the least further noise that gives a root is added.
    """
    diagonal = covariance.diagonal() + np.asarray(noise, float)
    for share in (0, *np.logspace(-6, -1, 6)):
        total = np.array(covariance, dtype=float).T
        np.fill_diagonal(total, diagonal + share * diagonal.max(initial=0))
        root, failed = lapack.dpotrf(total, lower=True, overwrite_a=True)
        if not failed:
            return root
    raise np.linalg.LinAlgError("the covariance is not positive definite")


def invert(covariance: Floats, noise: Floats) -> tuple[Floats, float]:
    """The inverse and the log determinant of a covariance with noise added to its diagonal."""
    root = cholesky(covariance, noise)
    log_determinant = 2 * float(np.log(root.diagonal()).sum())
    lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    inverse = np.add(lower, lower.T, order="C")
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse, log_determinant
