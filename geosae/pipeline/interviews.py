"""Each household's own value of the covariates that depend on the month of its interview."""

import pandas as pd

from geosae.features.build import Covariates, interview_covariates
from geosae.survey.linking import Linked


def by_interview_month(
    linked: Linked, dates: pd.Series, covariates: Covariates
) -> tuple[Linked, pd.DataFrame]:
    """The link with a place for each position and month, and the covariates by household."""
    cells, households = covariates.filled, linked.households
    visits = households[["area", "place"]].assign(month=dates.dt.to_period("M").dt.start_time)
    visit = visits.groupby(list(visits), dropna=False).ngroup()
    visits = visits.assign(visit=visit).drop_duplicates("visit").dropna(subset="area")

    placed = visits.dropna(subset="place").merge(linked.candidates)
    anywhere = cells[["area", "subarea"]].assign(weight=cells["population"] + 1e-9)
    pairs = pd.concat([placed, visits[visits["place"].isna()].merge(anywhere)], ignore_index=True)
    rows = pd.Index(cells["subarea"]).get_indexer(pairs["subarea"])
    share = pairs["weight"] / pairs.groupby("visit")["weight"].transform("sum")
    values = interview_covariates(covariates, rows, pairs["month"]).mul(share, axis=0)
    own = values.groupby(pairs["visit"]).sum().reindex(visit).set_axis(households.index)

    place = visit.astype("Int64").where(households["place"].notna())
    candidates = placed.assign(place=placed["visit"])[list(linked.candidates)]
    return Linked(households.assign(place=place), candidates), own
