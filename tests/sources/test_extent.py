import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from geosae.sources.extent import Extent
from tests.sources.files import cells, degrees


@settings(max_examples=12)
@given(st.floats(-179, 178), st.floats(-60, 70), st.sampled_from([7, 64, 1000]))
def test_windows_cover_every_subarea_once(lon, lat, side):
    extent = Extent.around(cells((lon, lat, lon + 0.4, lat + 0.3), side=20_000))
    grid = degrees(-180, 90, 0.01)
    pixels = [
        (column, row)
        for window in extent.windows("EPSG:4326", grid, side)
        for column in range(*window.toranges()[1])
        for row in range(*window.toranges()[0])
    ]
    assert len(pixels) == len(set(pixels))
    x, y = np.meshgrid(np.linspace(lon, lon + 0.4, 9), np.linspace(lat, lat + 0.3, 9))
    columns, rows = np.floor(~grid @ (x.ravel(), y.ravel())).astype(int).tolist()
    assert set(zip(columns, rows, strict=True)) <= set(pixels)
    assert extent.holds(x.ravel(), y.ravel()).all()


@pytest.mark.parametrize("origin", [(-180, 90), (-180.007917, 89.099583)])
def test_tiles_cover_the_extent_and_each_is_needed(origin):
    extent = Extent.around(cells((29.9, -11.1, 30.2, -10.7)))
    tiles = shapely.box(*np.array(extent.tiles(10, origin)).T)
    assert shapely.union_all(tiles).covers(extent.shape)
    assert (shapely.area(shapely.intersection(tiles, extent.shape)) > 0).all()


def test_the_size_of_the_subareas_does_not_change_it():
    box = (33.1, -11.9, 34.2, -10.6)
    assert Extent.around(cells(box, side=3000)).key == Extent.around(cells(box, side=9000)).key


def test_it_follows_scattered_islands_across_the_antimeridian():
    extent = Extent.around(cells((178.2, -18.2, 178.4, -18), (-178.9, -17.3, -178.7, -17.1)))
    assert [np.sign(box[0]) for box in extent.boxes] == [1, -1]
    assert extent.holds([178.3, -178.8, 179.9], [-18.1, -17.2, -17.6]).tolist() == [
        True,
        True,
        False,
    ]
