import numpy as np
import pytest

from geosae import InputError, zonal
from tests.features.cases import blobs, boxes, oracle, write_raster

ROW = boxes((0, 0, 4, 1))


@pytest.mark.parametrize(("side", "people_side"), [(12, 12), (12, 36), (36, 12)])
def test_weighted_means_on_nested_grids_are_exactextracts(
    tmp_path, small_blocks, side, people_side
):
    random = np.random.default_rng(0)
    path = write_raster(tmp_path / "a.tif", random.random((side, side)), pixel=36 / side)
    people = random.integers(0, 9, (people_side, people_side)).astype(float)
    plain = write_raster(tmp_path / "plain.tif", people, pixel=36 / people_side)
    gappy = np.where(people == 0, -99999, people)
    weights = write_raster(tmp_path / "people.tif", gappy, pixel=36 / people_side, nodata=-99999)
    zones = blobs(1, 25, (0, 0, 36, 36))
    expected = oracle(zones, path, ["weighted_mean", "mean"], weights=str(plain))
    table = zonal(zones, path, ["weighted_mean", "mean"], weights=weights)
    np.testing.assert_allclose(table, expected, rtol=1e-6)


def test_people_in_another_crs_weigh_the_pixels_that_they_live_in(tmp_path):
    values = np.tile([10.0, 20.0], (2, 1))
    path = write_raster(tmp_path / "a.tif", values, 2.9, 9.1, 0.1, 4326)
    people = np.zeros((40, 80))
    people[10:30, 10:20], people[10:30, 50:60] = 1, 3  # either side of the central meridian, 3° E
    weights = write_raster(tmp_path / "people.tif", people, 490e3, 1000e3, 250)
    zone = boxes((2.9, 8.9, 3.1, 9.1), crs=4326)
    table = zonal(zone, path, "weighted_mean", weights=weights)
    assert table["weighted_mean"].item() == pytest.approx(17.5, rel=1e-9)


def test_a_finer_mask_keeps_parts_of_pixels(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.array([[10.0, 20, 30, 99]]))
    people = write_raster(tmp_path / "p.tif", np.tile([5.0, 1, 0, 2, 0, 0], (2, 1)), pixel=0.5)
    stats = ["mean", "max", "sum", "valid_share", "weighted_mean"]
    table = zonal(ROW, path, stats, mask="inhabited", weights=people)
    np.testing.assert_allclose(table.iloc[0], [40 / 3, 20, 20, 1.5 / 4, 12.5])


def test_a_mask_of_classes(tmp_path):
    path = write_raster(tmp_path / "a.tif", np.array([[10.0, 20, 30, 40]]))
    cover = write_raster(tmp_path / "cover.tif", np.array([[40, 10, 40, 0]], np.uint8), nodata=0)
    assert zonal(ROW, path, mask={"path": cover, "values": 40})["mean"].item() == 20
    assert zonal(ROW, path, mask={"path": cover, "exclude": [40]})["mean"].item() == 20


def test_each_date_is_masked_by_its_own_quality_band(tmp_path):
    for month, quality in ((1, [0, 0, 3, 3]), (2, [3, 3, 3, 1])):
        bands = np.array([[[1, 2, 3, 4]], [quality]], np.int16)
        write_raster(tmp_path / f"ndvi_2020_0{month}.tif", bands, names=["ndvi", "qa"])
    table = zonal(ROW, tmp_path / "*.tif", mask={"band": "qa", "max": 1})
    assert table.to_dict("list") == {"2020_01_mean": [1.5], "2020_02_mean": [4]}


@pytest.mark.parametrize(("bad", "message"), [(-5, "negative weights"), (-9999, "-9999")])
def test_bad_weights_are_refused(tmp_path, bad, message):
    path = write_raster(tmp_path / "a.tif", np.ones((1, 4)))
    weights = write_raster(tmp_path / "people.tif", np.array([[1.0, bad, 1, 1]]))
    with pytest.raises(InputError, match=f"people.tif.*{message}"):
        zonal(ROW, path, "weighted_mean", weights=weights)
