"""Ties between ids: households to subareas, and areas to their neighbours."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from geosae.errors import InputError
from geosae.io.values.ids import as_ids, match_ids
from geosae.models.aligning.table import Table
from geosae.models.data import Population, Survey
from geosae.models.problem import Ints, Problem
from geosae.runtime.notices import counted, listing, warn


def link_subareas(survey: Survey, table: Table, problem: Problem) -> tuple[Ints, sparse.csr_array]:
    """Each household's place, and places by subareas. The stated area decides any conflict."""
    area, subareas = problem.sample.area, problem.units.ids
    assert subareas is not None
    place, links = np.full(len(area), -1), sparse.csr_array((0, len(subareas)))
    if survey.subarea is None:
        warn("The survey names no subarea, so households take their area's mean covariates.")
    else:
        stated = as_ids(table.column(survey.subarea)).iloc[table.used]
        place, places = pd.factorize(stated, sort=True)
        links = _candidates(survey, places, subareas)
        # Places by areas, with a last row for households that have no place.
        homes = links @ (problem.averaging.T != 0).astype(float)
        homes = sparse.csr_array(sparse.vstack([homes, sparse.csr_array((1, homes.shape[1]))]))
        known = homes.sum(axis=1)[place] > 0
        astray = {
            "are not in the population": (place >= 0) & ~known,
            "lie in another area of the population": known & (homes[place, area] == 0),
        }
        for fault, rows in astray.items():
            _report(survey.subarea, table, stated, rows, fault, subareas)
            place[rows] = -1
        if survey.candidates is None and (unstated := int(stated.isna().sum())):
            warn(
                f"The survey has no {survey.subarea!r} in {counted(unstated, 'row')}. Those "
                "households take their area's mean covariates."
            )
    # A household with an area only could be anywhere in it.
    whole_areas, code = np.unique(area[place < 0], return_inverse=True)
    place[place < 0] = links.shape[0] + code
    links = sparse.csr_array(sparse.vstack([links, problem.averaging[whole_areas]]))
    links.eliminate_zeros()
    used, place = np.unique(place, return_inverse=True)
    return place, links[used]


def _candidates(survey: Survey, places: pd.Index, subareas: pd.Index) -> sparse.csr_array:
    shape = len(places), len(subareas)
    if survey.candidates is None:
        column = subareas.get_indexer(match_ids(places.to_series(), subareas))
        row = np.flatnonzero(column >= 0)
        return sparse.csr_array((np.ones(len(row)), (row, column[row])), shape=shape)
    table = Table(survey.candidates, "the table of candidates")
    row, weight = places.get_indexer(table.ids("place")), table.amounts("weight")
    column = subareas.get_indexer(match_ids(table.ids("subarea"), subareas))
    table.refuse("subarea", column < 0, "is not in the population", "Use the population's ids.")
    kept = (row >= 0) & (weight > 0)
    row, column, weight = row[kept], column[kept], weight[kept]
    return sparse.csr_array((weight / np.bincount(row, weight)[row], (row, column)), shape=shape)


def _report(
    name: str, table: Table, stated: pd.Series, rows: np.ndarray, fault: str, subareas: pd.Index
) -> None:
    if not rows.any():
        return
    found = (
        f"names subareas that {fault}: {listing(sorted(stated[rows].unique()))} "
        f"({counted(int(rows.sum()), 'row')})."
    )
    if rows.mean() > 0.5:
        table.fail(
            name,
            f"{found} The population's subareas are {listing(subareas, most=5)}. Use the same "
            "ids of areas and subareas in both tables.",
        )
    warn(f"The survey's {name!r} {found} Those households take their area's mean covariates.")


def read_neighbours(population: Population, areas: pd.Index) -> sparse.csr_array | None:
    """Areas by areas, in the user's weights."""
    pairs = population.neighbours
    if pairs is None:
        return None
    if isinstance(pairs, Mapping):
        lists = {a: [b] if isinstance(b, str | int) else b for a, b in pairs.items()}
        listed = [(area, other) for area, others in lists.items() for other in others]
        pairs = pd.DataFrame(listed, columns=["area", "neighbour"])
    if not isinstance(pairs, pd.DataFrame) or pairs.shape[1] not in (2, 3):
        raise InputError(
            "neighbours must map each area to its neighbours, or be a table whose columns are the "
            "area, the neighbour and, if you like, a weight."
        )
    table = Table(pairs, "the table of neighbours")
    ends = []
    for name in pairs.columns[:2]:
        ends.append(areas.get_indexer(match_ids(table.ids(name), areas)))
        table.refuse(name, ends[-1] < 0, "is no area of the population", "Use the same ids.")
    weight = table.amounts(pairs.columns[2] if pairs.shape[1] == 3 else None)
    kept = ~pd.MultiIndex.from_arrays(ends).duplicated() & (ends[0] != ends[1])
    entries = weight[kept], (ends[0][kept], ends[1][kept])
    return sparse.csr_array(entries, shape=(len(areas), len(areas)))
