"""Variances of totals under stratified cluster sampling."""

import numpy as np

from geosae.errors import InputError
from geosae.models.problem import Floats, Ints, Sample
from geosae.runtime.notices import warn


def design_variance(
    sample: Sample, values: Floats, domain: Ints, count: int
) -> tuple[Floats, Ints]:
    """The variance of each domain's total of `values`, and its number of clusters."""
    unit, stratum_of_unit, fraction = sampling_units(sample)
    drawn = np.bincount(stratum_of_unit)
    if len(drawn) > 1 and (lonely := (drawn == 1) & (fraction < 1)).any():
        warn(
            f"Strata with a single cluster: {lonely.sum():,} of {len(drawn):,}. Direct standard "
            "errors compare such a cluster with the overall mean, which errs on the large side."
        )
    cell, first = pair_codes(domain, unit)
    totals = sums_by(cell, values, len(first))
    cell_domain, cell_stratum = domain[first], stratum_of_unit[unit[first]]
    block, lead = pair_codes(cell_domain, cell_stratum)
    stratum = cell_stratum[lead]
    n = drawn[stratum][:, None]
    squares = sums_by(block, totals**2, len(lead))
    centred = (squares - sums_by(block, totals, len(lead)) ** 2 / n) * n / np.maximum(n - 1, 1)
    parts = (1 - fraction[stratum])[:, None] * np.where(n > 1, np.maximum(centred, 0), squares)
    return sums_by(cell_domain[lead], parts, count), np.bincount(cell_domain, minlength=count)


def sampling_units(sample: Sample) -> tuple[Ints, Ints, Floats]:
    """Each row's cluster, each cluster's stratum, and each stratum's sampled fraction."""
    strata, stratum = np.unique(sample.stratum, return_inverse=True)
    unit, first = pair_codes(stratum, sample.cluster)
    drawn = np.bincount(stratum[first])
    if sample.fpc is None:
        return unit, stratum[first], np.zeros(len(strata))
    stated = np.empty(len(strata))
    stated[stratum] = sample.fpc
    if (stated[stratum] != sample.fpc).any():
        raise InputError(
            "The survey's fpc varies within a stratum. Give every row the number of clusters in "
            "its stratum's population, and name the strata."
        )
    fraction = stated if stated.max() <= 1 else drawn / stated
    if not ((fraction >= 0) & (fraction <= 1)).all():
        raise InputError(
            "The survey's fpc is below the number of clusters sampled in a stratum. Give the "
            "number of clusters in the stratum's population, or the fraction sampled."
        )
    return unit, stratum[first], fraction


def pair_codes(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """A code for each distinct pair, and the first row of each."""
    keys = left.astype(np.int64) * (int(right.max()) + 1) + right
    _, first, code = np.unique(keys, return_index=True, return_inverse=True)
    return code, first


def sums_by(code: Ints, values: Floats, count: int) -> Floats:
    """The column sums of `values` for each code."""
    return np.column_stack([np.bincount(code, column, count) for column in values.T])
