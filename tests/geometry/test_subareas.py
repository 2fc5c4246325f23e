import geopandas as gpd
import numpy as np
import pytest
import shapely
from pyproj import Geod

from geosae import GeosaeWarning, InputError
from geosae.geometry.shapes import neighbour_pairs
from geosae.geometry.subareas import (
    check_grid_size,
    grid_subareas,
    on_the_ground,
    polygon_subareas,
)


def frame(column, crs=4326, **boxes):
    shapes = [shapely.box(*box) for box in boxes.values()]
    return gpd.GeoDataFrame({column: list(boxes)}, geometry=shapes, crs=crs)


@pytest.fixture
def areas():
    return on_the_ground(frame("area", west=(2, 7, 2.5, 7.5), east=(2.5, 7, 3, 7.5)))


@pytest.mark.parametrize(
    "boxes",
    [
        {"a": (2, 6, 3, 7), "b": (3, 6, 4, 7)},
        {"a": (20, 69, 22, 70), "b": (22, 69, 24, 70)},
        {"a": (179, -18, 180, -17), "b": (-180, -18, -179, -17)},
    ],
    ids=["equator", "70 north", "antimeridian"],
)
def test_subareas_add_up_to_the_area_on_the_ellipsoid(boxes):
    given = frame("area", **boxes)
    subareas = grid_subareas(on_the_ground(given), 10_000)
    geodesic = [
        Geod(ellps="WGS84").geometry_area_perimeter(shape.segmentize(0.01))[0] / 1e6
        for shape in given.geometry
    ]
    assert subareas.groupby("area")["area_km2"].sum().tolist() == pytest.approx(geodesic, rel=1e-5)
    assert subareas["subarea"].is_unique
    assert subareas["area_km2"].max() == pytest.approx(100)


def test_the_grid_does_not_depend_on_the_boundaries_crs():
    given = frame("area", a=(2, 6, 2.3, 6.3)).set_geometry(
        [shapely.Point(2, 6).buffer(0.2)], crs=4326
    )
    one, other = (grid_subareas(on_the_ground(a), 5000) for a in (given, given.to_crs(32631)))
    assert one["subarea"].tolist() == other["subarea"].tolist()
    assert one["area_km2"].to_numpy() == pytest.approx(other["area_km2"], abs=1e-2)


def test_a_town_inside_a_district_keeps_its_land():
    given = frame("area", 32631, district=(0, 0, 9000, 9000), town=(1000, 1000, 4000, 4000))
    land = on_the_ground(given).area
    assert land[0] / land[1] == pytest.approx(8, rel=1e-3)


def test_a_grid_too_fine_is_refused_with_its_size(areas):
    with pytest.raises(InputError, match=r"about 6,1\d\d,\d\d\d,\d\d\d subareas"):
        check_grid_size(areas, 1)


def test_own_polygons_go_whole_to_the_area_that_holds_most(areas):
    polygons = frame("subarea", p=(2, 7, 2.4, 7.5), q=(2.4, 7, 3, 7.5), abroad=(5, 7, 6, 8))
    with pytest.warns(GeosaeWarning) as caught:
        subareas = polygon_subareas(areas, polygons, "wards.shp")
    assert dict(zip(subareas["subarea"], subareas["area"], strict=True)) == {
        "p": "west",
        "q": "east",
    }
    messages = " ".join(str(warning.message) for warning in caught)
    assert "border crosses 1 subarea (q)" in messages
    assert "outside every area: abroad" in messages


def test_an_area_without_polygons_becomes_one_subarea(areas):
    with pytest.warns(GeosaeWarning, match="no subarea in east"):
        subareas = polygon_subareas(areas, frame("subarea", p=(2, 7, 2.5, 7.5)), "wards.shp")
    assert subareas["area_km2"].sum() == pytest.approx(areas.area.sum() / 1e6)


def test_land_that_no_polygon_covers_is_warned_of(areas):
    polygons = frame("subarea", p=(2, 7, 2.5, 7.5), q=(2.5, 7, 2.75, 7.5))
    with pytest.warns(GeosaeWarning, match="leaves 25% of the areas' land uncovered"):
        polygon_subareas(areas, polygons, "wards.shp")


def test_polygons_of_another_country_are_refused(areas):
    with pytest.raises(InputError, match=r"wards\.shp: no subarea lies inside"):
        polygon_subareas(areas, frame("subarea", p=(12, 7, 13, 8)), "wards.shp")


def test_neighbours_meet_across_a_small_gap():
    shapes = shapely.box([0, 10.5, 50], 0, [10, 20, 60], 10)
    assert np.sort(neighbour_pairs(shapes, 1), axis=0).tolist() == [[0, 0], [1, 1]]
