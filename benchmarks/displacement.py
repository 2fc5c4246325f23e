"""What each link recovers of displaced positions, on the Gambia's population in 1 km cells."""

import sys

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

import geosae
from benchmarks.harness import SHARED, print_table, scratch
from geosae.geometry.projection import WGS84, reproject
from geosae.runtime.notices import collect_warnings
from geosae.runtime.parallel import parallel_map
from geosae.survey.displacement import Displacement
from geosae.survey.linking import Linked, link_survey

LINKS = ("point", "buffer", "posterior")
RULE = Displacement.parse("dhs")
CLUSTERS, HOUSEHOLDS, URBAN_PER_KM2 = 300, 10, 1500
COVARIATES = ["log_people", "log_road_km", "patchy"]


def main() -> None:
    """An argument sets the number of surveys behind the area estimates."""
    surveys = int(sys.argv[1]) if sys.argv[1:] else 40
    with scratch(), collect_warnings(forward=False):
        cells = gambia()
        print_table(covariate_errors(cells))
        errors = pd.concat(parallel_map(_area_errors, cells, range(surveys), kind="processes"))
    print(f"Area RMSE over {surveys} surveys\n")
    table = errors.pivot_table("mse", ["truth", "model"], "link", sort=False) ** 0.5
    print_table(table.reset_index().to_dict("records"))


def gambia() -> gpd.GeoDataFrame:
    """Cells with real people and roads, and one made-up covariate that changes over 3 km."""
    data = SHARED / "data/zonal"
    wards = gpd.read_file(data / "gambia_wards.gpkg")
    with scratch() as folder:
        wards[["geometry"]].reset_index().to_file(folder / "wards.gpkg")
        cells = geosae.covariates(
            {
                "areas": {"path": folder / "wards.gpkg", "id": "index"},
                "subareas": {"grid": "1 km"},
                "population": {"path": data / "gambia_population.tif"},
                "features": {
                    "name": "road",
                    "path": data / "gambia_roads.gpkg",
                    "stats": "distance",
                },
            }
        )
    centres = shapely.get_coordinates(cells.centroid)
    near = KDTree(centres).query(centres, 25)[1]
    return cells.assign(
        log_people=np.log1p(cells["population"] / cells["area_km2"]),
        log_road_km=np.log1p(cells["road_distance_km"]),
        patchy=5 * np.random.default_rng(0).standard_normal(len(cells))[near].mean(axis=1),
    )


def draw_clusters(cells: gpd.GeoDataFrame, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Clusters drawn in proportion to people, with their true cell and a displaced position."""
    drawn = cells.iloc[
        rng.choice(len(cells), count, p=cells["population"] / cells["population"].sum())
    ]
    drawn = drawn.reset_index(drop=True)
    true = shapely.get_coordinates(drawn.sample_points(1, rng=rng))
    urban = (drawn["population"] / drawn["area_km2"] > URBAN_PER_KM2).to_numpy()
    published, astray = true.copy(), np.ones(count, bool)
    while astray.any():  # drawn again until in the country
        published[astray] = true[astray] + RULE.draw(urban[astray], rng)
        on_land = cells.sindex.query(shapely.points(published), "intersects")[0]
        astray = ~np.isin(np.arange(count), on_land)
    lon, lat = reproject(*published.T, cells.crs, WGS84)
    return pd.DataFrame(drawn).assign(lon=lon, lat=lat, urban=urban)


def covariate_errors(cells: gpd.GeoDataFrame) -> list[dict[str, object]]:
    """The error of the linked log population, for 3,000 clusters with no stated area."""
    clusters, rows = draw_clusters(cells, 3000, np.random.default_rng(0)), []
    value = cells.set_index("subarea")["log_people"]
    for link in LINKS:
        linked = link_survey(clusters[["lon", "lat", "urban"]], cells, RULE, link)  # type: ignore[arg-type]
        candidates = linked.candidates
        by_place = (candidates["weight"] * candidates["subarea"].map(value)).groupby(
            candidates["place"]
        )
        error = linked.households["place"].map(by_place.sum()) - clusters["log_people"]
        rows.append({"link": link, "RMSE": np.sqrt(np.mean(error**2)), "bias": error.mean()})
    return rows


def _area_errors(cells: gpd.GeoDataFrame, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    area = pd.factorize(cells["area"])[0]
    common = (
        0.2 * cells["patchy"]
        - 0.2 * cells["log_road_km"]
        + rng.normal(0, 0.1, area.max() + 1)[area]
    )
    cells = cells.assign(
        linear=common + 0.25 * cells["log_people"],
        stepped=common + 0.5 * np.tanh(2 * (cells["log_people"] - 6)),
    )
    clusters = draw_clusters(cells, CLUSTERS, rng)
    households = clusters.loc[clusters.index.repeat(HOUSEHOLDS)].reset_index(names="cluster")
    noise = rng.normal(0, 0.5, len(households))
    population = geosae.Population(
        pd.DataFrame(cells), "area", COVARIATES, "subarea", "population", coordinates=("lon", "lat")
    )
    clues = households[["area", "lon", "lat", "urban"]]
    links: dict[str, Linked | None] = {"true cell": None}
    links |= {link: link_survey(clues, cells, RULE, link) for link in LINKS}  # type: ignore[arg-type]
    models = {
        "ebp": geosae.EBP(transform="none", select=None, bootstrap=0),
        "xgboost, averaged": geosae.XGBoost(displaced="average", bootstrap=0),
        "xgboost, candidate rows": geosae.XGBoost(displaced="candidates", bootstrap=0),
        "auto": geosae.Auto(bootstrap=0),
    }
    rows = []
    for shape in ("linear", "stepped"):
        truth = cells[shape].mul(cells["population"]).groupby(cells["area"]).sum()
        truth /= cells.groupby("area")["population"].sum()
        for link, linked in links.items():
            place = households["subarea"] if linked is None else linked.households["place"]
            data = households[["area", "cluster"]].assign(y=households[shape] + noise, place=place)
            survey = geosae.Survey(
                data,
                "y",
                "area",
                "place",
                cluster="cluster",
                candidates=linked and linked.candidates,
            )
            for name, model in models.items():
                estimate = geosae.estimate(survey, population, model).rows("mean")["estimate"]
                mse = ((estimate - truth) ** 2).mean()
                rows.append({"truth": shape, "model": name, "link": link, "mse": mse})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    main()
