import json
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
import rasterio.shutil
from pyproj import Geod

from geosae import GeosaeWarning, InputError
from geosae.features import build
from geosae.features.build import build_covariates, interview_covariates
from geosae.features.check import check_feature, check_recipe
from geosae.features.context import ContextSettings
from geosae.features.population import PopulationSettings
from geosae.features.recipe import Feature
from geosae.geometry.subareas import grid_subareas, on_the_ground
from geosae.io.vectors.areas import AreaSettings, read_areas
from tests.features.cases import country, write_raster

AREAS, SUBAREAS = country()
FIELD = np.random.default_rng(0).random((20, 20))
GEOD = Geod(ellps="WGS84")


def over_country(path, values, **profile):
    return write_raster(path, values, 2, 9.2, 0.01, 4326, **profile)


@pytest.fixture
def people(tmp_path):
    return PopulationSettings(path=over_country(tmp_path / "people.tif", 100 * FIELD.T))


@pytest.fixture
def lights(tmp_path):
    return Feature(name="lights", path=over_country(tmp_path / "lights.tif", FIELD), unit="nW")


@pytest.fixture
def computed(monkeypatch, empty_cache):
    """The names of the features that were not taken from the cache."""
    names, measure = [], build.measure

    def recording(feature, ground):
        names.append(feature.name)
        return measure(feature, ground)

    monkeypatch.setattr(build, "measure", recording)
    return names


def test_the_table_and_its_context(people, lights):
    built = build_covariates(SUBAREAS, [lights], people, ContextSettings(radii="5 km"))
    table = built.table
    covariates = ["lights_mean", "lights_mean_within_5km", "lights_mean_area"]
    assert list(table) == [*build.FIXED_COLUMNS, *covariates, "geometry"]
    assert table.crs == SUBAREAS.crs and list(json.loads(json.dumps(built.sources))) == covariates
    assert built.sources["lights_mean_area"]["unit"] == "nW"
    lon, lat, area = (table[name].to_numpy() for name in ("lon", "lat", "area"))
    metres = GEOD.inv(*np.broadcast_arrays(lon[:, None], lat[:, None], lon, lat))[2]
    for name, members in zip(covariates[1:], (metres < 5000, area[:, None] == area), strict=True):
        weights = members * table["population"].to_numpy()
        np.testing.assert_allclose(
            table[name], weights @ table["lights_mean"] / weights.sum(axis=1)
        )


def test_where_nobody_lives_context_is_weighted_by_land(lights):
    subareas = SUBAREAS.assign(population=1.0 * (SUBAREAS["area"] == "west"))
    built = build_covariates(subareas, [lights], None, ContextSettings(radii=3))
    east = built.table[built.table["area"] == "east"]
    expected = np.average(east["lights_mean"], weights=east["area_km2"])
    np.testing.assert_allclose(east["lights_mean_area"], expected)
    assert east["lights_mean_within_3km"].notna().all()


def test_context_can_be_limited(people, lights):
    features = [lights, lights.model_copy(update={"name": "other"})]
    built = build_covariates(SUBAREAS, features, people, ContextSettings(features="other"))
    assert list(built.sources) == ["lights_mean", "other_mean", "other_mean_area"]
    with pytest.raises(InputError, match="Did you mean 'lights'"):
        build_covariates(SUBAREAS, features, people, ContextSettings(features="light"))


def test_gaps_are_kept_reported_and_filled(tmp_path, people):
    values = np.full((20, 20), np.nan)
    values[:2, :9], values[2:4, :9] = 1, 3
    features = [
        Feature(name="x", path=over_country(tmp_path / "x.tif", values), stats=["mean", "majority"])
    ]
    with pytest.warns(GeosaeWarning, match=r"x_mean, x_majority in \d+ inhabited subareas \(8\d"):
        built = build_covariates(SUBAREAS, features, people)
    gap, record = built.table["x_mean"].isna(), built.sources["x_mean"]
    assert record["missing"] == gap.sum() == sum(record["filling"].values())
    assert set(record["filling"]) == {"neighbours", "area", "nearest"}
    assert built.filled.notna().all(axis=None) and set(built.filled["x_majority"]) == {"1", "3"}
    pd.testing.assert_series_equal(built.filled["x_mean"][~gap], built.table["x_mean"][~gap])
    assert (built.filled.groupby("area")["x_mean_area"].nunique() == 1).all()
    far_south = built.filled[(built.table["lat"] < 9.05) & (built.table["area"] == "west")]
    np.testing.assert_allclose(far_south["x_mean"], far_south["x_mean_area"])


def test_a_wholly_missing_column_is_an_error(tmp_path, people):
    path = over_country(tmp_path / "x.tif", [FIELD, FIELD * np.nan], names=["day", "night"])
    with pytest.raises(InputError, match=r"no valid pixel inside the boundaries in x\.tif night"):
        build_covariates(SUBAREAS, [Feature(name="x", path=path)], people)


def test_a_count_raster_with_no_valid_pixel_is_an_error(tmp_path, people):
    feature = Feature(name="x", path=over_country(tmp_path / "x.tif", FIELD * np.nan), kind="count")
    with pytest.raises(InputError, match="no valid pixel"):
        build_covariates(SUBAREAS, [feature], people)


def test_a_raster_that_misses_the_country(tmp_path, people):
    feature = Feature(name="x", path=write_raster(tmp_path / "x.tif", FIELD, 34, -9, 0.1, 4326))
    with pytest.raises(InputError, match=r"x\.tif does not overlap the boundaries"):
        build_covariates(SUBAREAS, [feature], people)
    with pytest.raises(InputError, match=r"x\.tif does not overlap the boundaries"):
        check_feature(feature, AREAS)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"kind": "continuous", "stats": "maen"}, "Did you mean 'mean'"),
        ({"kind": "continuous", "over_time": "anomaly"}, "years of the normal"),
        ({"kind": "lines", "stats": "count"}, "lines have no statistic"),
        ({"kind": "points", "scale": 2}, "scale would have no effect"),
    ],
)
def test_a_recipe_is_checked_without_its_files(keys, message):
    with pytest.raises(InputError, match=message):
        check_recipe(Feature(catalog="not-fetched", **keys))


def test_two_features_cannot_share_a_column(people, lights):
    with pytest.raises(InputError, match="another `name`"):
        build_covariates(SUBAREAS, [lights, lights], people)


def test_without_a_population_land_stands_in(lights):
    with pytest.warns(GeosaeWarning, match="land stands in"):
        table = build_covariates(SUBAREAS, [lights], None).table
    assert table["population"].equals(table["area_km2"])


def test_only_what_changed_is_computed_again(tmp_path, people, lights, computed):
    weighted = lights.model_copy(update={"name": "weighted", "stats": ["weighted_mean"]})
    first = build_covariates(SUBAREAS, [lights], people)
    both = build_covariates(SUBAREAS, [lights, weighted], people, ContextSettings(radii=5))
    assert computed == ["lights", "weighted"]
    assert both.sources["lights_mean"] == first.sources["lights_mean"]
    pd.testing.assert_frame_equal(both.table[first.table.columns], first.table)

    (tmp_path / "moved").mkdir()
    moved = Feature(name="lights", path=shutil.copy(lights.path[0], tmp_path / "moved"), unit="nW")
    over_country(tmp_path / "people.tif", FIELD)
    build_covariates(SUBAREAS, [moved, weighted], people)
    assert computed[2:] == ["weighted"]
    build_covariates(country(side=2500)[1], [lights], people)
    build_covariates(SUBAREAS, [lights.model_copy(update={"scale": 2})], people)
    assert computed[3:] == ["lights", "lights"]


def test_a_change_behind_a_vrt_is_seen(tmp_path, people, lights):
    rasterio.shutil.copy(lights.path[0], tmp_path / "x.vrt", driver="VRT")
    features = [Feature(name="x", path=tmp_path / "x.vrt")]
    before = build_covariates(SUBAREAS, features, people).table["x_mean"]
    over_country(lights.path[0], 2 * FIELD)
    np.testing.assert_allclose(
        build_covariates(SUBAREAS, features, people).table["x_mean"], 2 * before
    )


def test_dates_in_folder_names_are_part_of_the_key(tmp_path, people):
    for year in (2018, 2019):
        over_country(tmp_path / str(year) / "x.tif", FIELD * 0 + year)
    features = [Feature(name="x", path=tmp_path / "*/x.tif", over_time="trend")]
    assert build_covariates(SUBAREAS, features, people).table["x_mean_trend"][0] == pytest.approx(1)
    (tmp_path / "2019").rename(tmp_path / "2020")
    assert build_covariates(SUBAREAS, features, people).table["x_mean_trend"][0] == pytest.approx(
        0.5
    )


def test_windows_before_each_interview(tmp_path, people):
    path = over_country(tmp_path / "rain.tif", [FIELD * 0 + month for month in range(1, 13)])
    dates = {"first": "2019-01", "every": "month"}
    rain = Feature(name="rain", path=path, dates=dates, over_time="total", before_interview=2)
    days = pd.Series(pd.to_datetime(["2019-03-31", "2019-03-01", "2020-01-15", None]), [5, 6, 7, 8])
    built = build_covariates(SUBAREAS, [rain], people, interviews=days)
    usual = (3 + 3 + 23) / 3
    np.testing.assert_allclose(built.table["rain_mean_before2_total"], usual)
    own = interview_covariates(built, [0, 9, 9, 3], days)
    assert own["rain_mean_before2_total"].to_dict() == pytest.approx({5: 3, 6: 3, 7: 23, 8: usual})
    with pytest.warns(GeosaeWarning, match="before_interview is left out"):
        assert not build_covariates(SUBAREAS, [rain], people).by_month


def test_a_ready_table(tmp_path, people):
    ready = SUBAREAS[["subarea"]].assign(rwi=SUBAREAS["lon"], majority="10", soil="clay")
    ready[::-1].to_csv(tmp_path / "ready.csv", index=False)
    features = [Feature(name="own", path=tmp_path / "ready.csv", kind="table")]
    table = build_covariates(SUBAREAS, features, people).table
    np.testing.assert_allclose(table["own_rwi"], table["lon"])
    assert table.loc[0, ["own_majority", "own_soil"]].tolist() == ["10", "clay"]
    pd.concat([ready, ready[:1]]).to_csv(tmp_path / "ready.csv", index=False)
    with pytest.raises(InputError, match=f"several rows for {ready['subarea'][0]}"):
        build_covariates(SUBAREAS, features, people)


def test_a_slip_among_decimal_commas_is_refused_and_makes_no_classes(tmp_path, people):
    values = ["oops", *(f"{row},5" for row in range(1, len(SUBAREAS)))]
    SUBAREAS[["subarea"]].assign(rwi=values).to_csv(tmp_path / "ready.csv", sep=";", index=False)
    features = [Feature(name="own", path=tmp_path / "ready.csv", kind="table")]
    with pytest.raises(InputError, match=r"must hold numbers.*'oops' in row 1"):
        build_covariates(SUBAREAS, features, people)


def real(shared, name, side):
    folder = shared / "projects"
    project = tomllib.loads((folder / f"{name}.toml").read_text(encoding="utf-8"))
    areas = read_areas(AreaSettings.parse(project["areas"], name, folder))
    features = [Feature.parse(feature, name, folder) for feature in project["features"]]
    people = PopulationSettings.parse(project["population"], name, folder)
    return build_covariates(grid_subareas(on_the_ground(areas), side), features, people)


@pytest.mark.filterwarnings("ignore::geosae.GeosaeWarning")
def test_benin(shared):
    built = real(shared, "benin", 3000)
    table, cities = built.table, pd.read_csv(shared / "data/benin/cities.csv")
    assert table["population"].sum() == pytest.approx(11_758_915, rel=1e-5)
    assert table["population"].sum() + built.outside == pytest.approx(12_122_739, rel=1e-6)
    here = table[["lon", "lat"]].to_numpy().T[:, :, None]
    metres = GEOD.inv(*np.broadcast_arrays(*here, cities["Longitude"], cities["Latitude"]))[2]
    np.testing.assert_allclose(table["city_distance_km"], metres.min(axis=1) / 1000, rtol=1e-6)
    assert {"lights_max_mean", "river_length_km", "conflict_count_area"} <= set(table)


@pytest.mark.filterwarnings("ignore::geosae.GeosaeWarning")
def test_malawi(shared):
    table = real(shared, "malawi", 2000).table
    assert table["population"].sum() == pytest.approx(2_577_143, abs=0.5)
    assert {"lights_max", "ndvi_mean_sd", "ndvi_mean_sd_area"} <= set(table)
