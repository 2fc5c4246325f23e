"""From a project's inputs to the survey and the population that estimators take."""

from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd

from geosae.errors import InputError
from geosae.geometry.shapes import neighbour_pairs
from geosae.io.columns import find_columns, matching_columns
from geosae.io.ids import match_ids
from geosae.models.assets import asset_index
from geosae.models.data import Population, Survey
from geosae.pipeline.geography import Geography
from geosae.pipeline.inputs import Inputs
from geosae.pipeline.ready_population import matching
from geosae.report.run import covariate_names
from geosae.survey.candidates import Link
from geosae.survey.displacement import Displacement
from geosae.survey.linking import Linked, link_survey

DENSITY = "log_density"
_NO_OUTCOME = "left out: no outcome"
_DESIGN = ("weight", "size", "cluster", "strata", "fpc", "variance", "effective_size")
_GAP_BETWEEN_NEIGHBOURS_METRES = 50  # borders that were digitised apart seldom meet exactly


@dataclass(frozen=True)
class Tables:
    """What is estimated from, and what became of the survey's rows."""

    survey: Survey
    population: Population
    areas: gpd.GeoDataFrame | None
    fates: dict[str, int]
    linked_survey: pd.DataFrame | None = None


def linked_tables(inputs: Inputs, geography: Geography) -> Tables:
    """Households placed among the subareas, which carry the covariates."""
    assert inputs.survey is not None and inputs.areas is not None
    subareas = geography.covariates.filled
    households = _with_outcome(inputs)
    linked = link_households(inputs, subareas)
    places = linked.households
    fate = places["fate"].mask(households["outcome"].isna() & places["area"].notna(), _NO_OUTCOME)
    households = households.assign(area=places["area"], subarea=places["place"])
    survey = _survey(inputs, households[places["area"].notna()])
    if places["place"].notna().any():
        survey = replace(survey, candidates=linked.candidates)

    cells = pd.DataFrame(subareas.drop(columns="geometry"))
    cells[DENSITY] = np.log1p(cells["population"] / cells["area_km2"])
    region = "region" if "region" in inputs.areas else None
    names = covariate_names(cells)
    if region:
        cells[region] = cells["area"].map(inputs.areas.set_index("area")[region])
    population = Population(
        cells, "area", names, "subarea", "population", region=region, coordinates=("lon", "lat")
    )
    population = _as_the_model_asks(population, inputs)
    exported = None
    if "stata" in inputs.project.output.formats:
        exported = _for_export(inputs.survey.raw, linked, fate, population)
    return Tables(survey, population, inputs.areas, fate.value_counts().to_dict(), exported)


def ready_tables(inputs: Inputs) -> Tables:
    """A survey and a table of covariates that name the same areas."""
    assert inputs.survey is not None and inputs.population is not None
    population, loaded = _as_the_model_asks(inputs.population, inputs), inputs.survey
    households = _with_outcome(inputs)
    if "area" not in households:
        raise InputError(
            f"{inputs.project.name}: with a ready [population], households are placed by their "
            "codes. Add area to [survey]."
        )
    survey = _survey(inputs, households)
    if survey.subarea is None:
        shared = [name for name in population.covariates if name != survey.outcome]
        own = {
            name: loaded.raw[found]
            for name in shared
            for found in matching_columns(loaded.raw, name)[:1]
        }
        survey = replace(survey, data=survey.data.assign(**own))
    fate = pd.Series("placed by their codes", households.index)
    fates = fate.mask(households["outcome"].isna(), _NO_OUTCOME).value_counts().to_dict()
    return Tables(survey, population, inputs.areas, fates)


def link_households(inputs: Inputs, subareas: gpd.GeoDataFrame, link: Link | None = None) -> Linked:
    """Place the survey among `subareas`. Its area column may hold names in place of ids."""
    assert inputs.survey is not None and inputs.project.survey and inputs.areas is not None
    table, settings = inputs.survey.table, inputs.project.survey
    if "area" in table and "name" in inputs.areas:
        ids = match_ids(table["area"], inputs.areas["area"], inputs.areas["name"])
        table = table.assign(area=ids.fillna(table["area"]))
    rule = Displacement.parse(settings.displacement)
    return link_survey(table, subareas, rule, link or settings.link, settings.path[0].name)


def _with_outcome(inputs: Inputs) -> pd.DataFrame:
    assert inputs.survey is not None and inputs.project.survey is not None
    loaded, assets = inputs.survey, inputs.project.survey.assets
    if assets is None:
        return loaded.table
    columns = list(find_columns(list(loaded.raw), assets, loaded.source).values())
    data = loaded.raw[columns].assign(**{"sampling weight": loaded.table.get("weight", 1.0)})
    index = asset_index(data, columns, "sampling weight", source=loaded.source)
    return loaded.table.assign(outcome=index)


def _survey(inputs: Inputs, households: pd.DataFrame) -> Survey:
    """Roles get names that no covariate has, and the outcome the user's own."""
    settings = inputs.project.survey
    assert settings is not None
    roles = [role for role in ("area", "subarea", "poverty_line", *_DESIGN) if role in households]
    if "subarea" in roles and households["subarea"].isna().all():
        roles.remove("subarea")
    names = {role: f"[survey] {role}" for role in roles}
    names["outcome"] = settings.outcome or "asset index"
    data = households[list(names)].rename(columns=names)
    return Survey(data, **{"poverty_line": settings.poverty_line} | names)  # type: ignore[arg-type]


def _as_the_model_asks(population: Population, inputs: Inputs) -> Population:
    """With the covariates that [model] chooses, and with neighbours if it is spatial."""
    model, source = inputs.project.model, f"{inputs.project.name}: model"
    names = list(population.covariates)
    excluded = matching(names, model.exclude, source)
    chosen = [name for name in matching(names, model.covariates, source) if name not in excluded]
    population = replace(population, covariates=chosen)
    if not getattr(inputs.estimator, "spatial", False) or inputs.land is None:
        return population
    pairs = neighbour_pairs(inputs.land.geometry.to_numpy(), _GAP_BETWEEN_NEIGHBOURS_METRES)
    neighbours = pd.DataFrame(inputs.land["area"].to_numpy()[pairs], columns=["area", "neighbour"])
    return replace(population, neighbours=neighbours)


def _for_export(
    raw: pd.DataFrame, linked: Linked, fate: pd.Series, population: Population
) -> pd.DataFrame:
    """Every row of the survey, with its place and the covariates averaged over its candidates."""
    cells = population.data.set_index("subarea")[list(population.covariates)]
    candidates, households = linked.candidates, linked.households
    values = cells.select_dtypes("number").loc[candidates["subarea"]]
    weighted = values.mul(candidates["weight"].to_numpy(), axis=0)
    by_place = weighted.groupby(candidates["place"].to_numpy()).sum()
    added = households[["area", "subarea"]].assign(fate=fate).add_prefix("geosae_")
    added = added.join(by_place.reindex(households["place"]).set_axis(households.index))
    return raw.join(added, rsuffix="_geosae")
