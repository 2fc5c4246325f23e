"""The Battese-Harter-Fuller predictor of area means."""

from dataclasses import dataclass

from geosae.models.unit.ebp import EBP
from geosae.models.unit.estimator import Scale


@dataclass(kw_only=True)
class BHF(EBP):
    """The best linear unbiased predictor of an area's mean (Battese, Harter and Fuller 1988).

    Under y = x'β + u_a + e_i, the estimate is X̄'β + û + f (ȳ - x̄'β - û), where X̄ holds the
    population's means, ȳ and x̄ the sample's, and f is the sampled fraction of the area. The
    population may be a row of means for each area, with its number of units as `size`. With survey
    weights this is the pseudo-EBLUP of You and Rao (2002).

    It is `EBP` with no transformation and with `observed`, and takes the same settings.

    Examples
    --------
    >>> import geosae
    >>> households, subareas = geosae.demo_tables()
    >>> survey = geosae.Survey(households, "consumption", "area", "subarea")
    >>> population = geosae.Population(subareas, "area", ["lights", "ndvi"], "subarea", "people")
    >>> method = geosae.BHF(effects="subarea", bootstrap=20)
    >>> len(geosae.estimate(survey, population, method=method).table)
    80
    """

    name = "bhf"

    transform: Scale = "none"
    observed: bool = True
