"""The survey as trees see it: one observation for all households with the same covariates."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field
from scipy import sparse

from geosae.errors import InputError
from geosae.models.problem import Floats, Ints, Problem
from geosae.runtime.notices import counted

Displaced = Literal["average", "candidates"]
Fraction = Annotated[float, Field(gt=0, le=1)]

_FEWEST_SITES = 10
_MOST_CANDIDATES = 16


@dataclass(frozen=True, eq=False)
class TrainingRows:
    """What a learner is given. A site has one row, or one for each subarea where it may lie."""

    x: Floats
    site: Ints
    share: Floats  # of its site, adding up to one there
    weight: Floats  # adding up to the site's weight

    def take(self, rows: np.ndarray) -> Self:
        """The given rows. Site codes keep their meaning."""
        return type(self)(self.x[rows], self.site[rows], self.share[rows], self.weight[rows])

    def by_site(self, values: Floats) -> Floats:
        """Each site's mean of a value given for every row."""
        return np.bincount(self.site, self.share * values).astype(float)


@dataclass(frozen=True, eq=False)
class Sites:
    """Sampled subareas or displaced clusters; with a census, single households."""

    of_household: Ints
    household_share: Floats  # of its site's mean
    area: Ints
    weight: Floats  # with a mean of one, since learners' penalties depend on its scale
    rows: TrainingRows

    def mean(self, values: Floats) -> Floats:
        """Each site's mean of a value given for every household."""
        return np.bincount(self.of_household, self.household_share * values).astype(float)


def find_sites(problem: Problem, method: str, weighted: bool, displaced: Displaced) -> Sites:
    """Group the survey's households. Without `weighted`, every site counts the same."""
    sample = problem.sample
    place = np.arange(len(sample.y)) if sample.place is None else sample.place
    _, first, site = np.unique(
        place * len(problem.areas) + sample.area, return_index=True, return_inverse=True
    )
    _check(problem, method, len(first))
    people = sample.weight if weighted else sample.size
    total = np.bincount(site, people)
    weight = total / total.mean() if weighted else np.ones(len(first))
    x, household_share = sample.x[first], people / total[site]
    for column in problem.own_columns:
        x[:, column] = np.bincount(site, household_share * sample.x[:, column])
    if displaced == "candidates" and problem.links is not None:
        of_site, unit, share = _candidates(problem.links[place[first]])
        rows = TrainingRows(problem.units.x[unit], of_site, share, share * weight[of_site])
        for column in problem.own_columns:
            rows.x[:, column] = x[of_site, column]
    else:
        rows = TrainingRows(x, np.arange(len(first)), np.ones(len(first)), weight)
    return Sites(site, household_share, sample.area[first], weight, rows)


def _check(problem: Problem, method: str, sites: int) -> None:
    if problem.level == "area":
        raise InputError(
            f"The method {method!r} needs households, with subareas or a census, but the data "
            "has covariates for whole areas only. Use 'fh' or 'nfh'."
        )
    if problem.census is not None:
        raise InputError(
            f"The method {method!r} needs the whole census in memory, but was given a file. Give "
            "it as a DataFrame, or use 'ebp', which reads a file piece by piece."
        )
    if problem.level == "census" and _only_area_means_of_household_covariates(problem):
        raise InputError(
            "The population has one row for each area, but the survey's covariates differ within "
            f"areas, and the trees of {method!r} cannot predict an area from its mean covariates. "
            "Give a row for each household or subarea, or use 'fh' or 'bhf'."
        )
    if not problem.covariates:
        raise InputError(
            f"The method {method!r} has no covariate to split on. Give covariates that vary, "
            "turn off select, or use 'direct'."
        )
    areas = int(np.count_nonzero(problem.n))
    if sites < _FEWEST_SITES or areas < 2:
        found = counted(sites, "subarea" if problem.level == "subarea" else "household")
        raise InputError(
            f"The survey has {found} in {counted(areas, 'area')}, and "
            f"{method!r} needs at least {_FEWEST_SITES} in 2. Use 'direct', or a larger survey."
        )


def _only_area_means_of_household_covariates(problem: Problem) -> bool:
    if len(problem.units.area) > len(problem.areas):
        return False
    _, first, area = np.unique(problem.sample.area, return_index=True, return_inverse=True)
    return bool((problem.sample.x != problem.sample.x[first[area]]).any())


def _candidates(links: sparse.csr_array) -> tuple[Ints, Ints, Floats]:
    """Each site's candidates and their chances, with long lists thinned systematically."""
    sites, units, shares = [], [], []
    steps = (np.arange(_MOST_CANDIDATES) + 0.5) / _MOST_CANDIDATES
    for site, (start, stop) in enumerate(zip(links.indptr[:-1], links.indptr[1:], strict=True)):
        unit, chance = links.indices[start:stop], links.data[start:stop]
        if len(unit) > _MOST_CANDIDATES:
            hits = np.searchsorted(np.cumsum(chance), steps * chance.sum())
            unit, chance = np.unique(unit[hits], return_counts=True)
        unit, chance = unit[chance > 0], chance[chance > 0]
        sites.append(np.full(len(unit), site))
        units.append(unit)
        shares.append(chance / chance.sum())
    return np.concatenate(sites), np.concatenate(units), np.concatenate(shares)
