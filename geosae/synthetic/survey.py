"""A stratified cluster survey of the made-up island."""

import numpy as np
import pandas as pd

from geosae.survey.displacement import Displacement
from geosae.synthetic.country import (
    HOUSEHOLD_SD,
    PEOPLE,
    PIXEL_KM,
    POVERTY_LINE,
    SHAPE,
    Country,
    Floats,
    lon_lat,
)

CLUSTERS, HOUSEHOLDS_PER_CLUSTER, MEAN_SIZE = 220, 12, 4.5


def draw_survey(country: Country, seed: int = 0) -> pd.DataFrame:
    """Households with displaced positions. `row` and `column` give their true pixel."""
    rng = np.random.default_rng(seed)
    clusters = _draw_clusters(country, rng)
    pixel = clusters["row"].to_numpy(), clusters["column"].to_numpy()
    clusters["area"] = country.area_ids[country.area[pixel]]
    clusters["lon"], clusters["lat"] = np.round(lon_lat(*_displace(country, clusters, rng).T), 5)
    households = clusters.loc[clusters.index.repeat(HOUSEHOLDS_PER_CLUSTER)].reset_index(drop=True)
    typical = country.log_consumption[pixel].repeat(HOUSEHOLDS_PER_CLUSTER)
    households["members"] = 1 + rng.poisson(MEAN_SIZE - 1, len(households))
    households["consumption"] = np.exp(rng.normal(typical, HOUSEHOLD_SD)).round(2)
    households["poor"] = (households["consumption"] < POVERTY_LINE).astype(int)
    return households


def _draw_clusters(country: Country, rng: np.random.Generator) -> pd.DataFrame:
    """Pixels drawn in proportion to their people, within the urban and rural part of a region."""
    row, column = np.nonzero(country.people)
    pixels = pd.DataFrame({"row": row, "column": column, "people": country.people[row, column]})
    pixels["urban"] = country.urban[row, column].astype(int)
    pixels["region"] = np.array(country.region_names)[country.area[row, column]]
    drawn = []
    for (region, urban), stratum in pixels.groupby(["region", "urban"]):
        people = stratum["people"].sum()
        count = max(2, round(CLUSTERS * people / PEOPLE))
        picks = stratum.iloc[rng.choice(len(stratum), count, p=stratum["people"] / people)]
        weight = people / MEAN_SIZE / count / HOUSEHOLDS_PER_CLUSTER
        name = f"{region} {'urban' if urban else 'rural'}"
        drawn.append(picks.assign(stratum=name, weight=round(weight, 3)))
    clusters = pd.concat(drawn, ignore_index=True).drop(columns=["people", "region"])
    return clusters.assign(cluster=clusters.index + 1)


def _displace(country: Country, clusters: pd.DataFrame, rng: np.random.Generator) -> Floats:
    """Move each cluster by the DHS rules, drawing again until it stays in its area."""
    true = clusters[["row", "column"]].to_numpy()
    urban = clusters["urban"].to_numpy(bool)
    published = np.zeros(true.shape)
    astray = np.ones(len(true), bool)
    while astray.any():
        offsets = Displacement.parse("dhs").draw(urban[astray], rng) / 1000 / PIXEL_KM
        published[astray] = true[astray] + offsets
        pixel = published.round().astype(int).clip(0, np.subtract(SHAPE, 1))
        astray = country.area[tuple(pixel.T)] != country.area[tuple(true.T)]
    return published
