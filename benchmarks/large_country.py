"""Generates a country of Mozambique's size, as files and a project."""

from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from numpy.typing import NDArray
from rasterio.windows import Window
from scipy import ndimage

from geosae.runtime.arrays import Floats
from geosae.survey.displacement import Displacement

SHAPE = (1000, 820)  # pixels of about 1 km
WEST, NORTH, DEGREES = 60.0, -8.0, 1 / 110
FINE = 10  # pixels of 100 m along one of those
AREAS, CLUSTERS, BUILDINGS, ROADS, MONTHS = 1258, 1000, 1_000_000, 20_000, 60

PROJECT: dict[str, Any] = {
    "areas": {"path": "areas.gpkg", "id": "id", "region": "region"},
    "subareas": {"grid": "3.8 km"},
    "population": {"path": "population.tif"},
    "survey": {
        "path": "households.csv",
        "outcome": "consumption",
        "poverty_line": 1.0,
        "cluster": "cluster",
        "lon": "lon",
        "lat": "lat",
        "displacement": "dhs",
    },
    "features": [
        {"name": "cover", "path": "cover.tif", "kind": "categorical"},
        {"name": "lights", "path": "lights.tif", "stats": ["mean", "max", "sd", "weighted_mean"]},
        {
            "name": "ndvi",
            "path": "ndvi_*.tif",
            "stats": ["mean", "min", "max", "sd"],
            "over_time": ["mean", "sd", "min", "max", "trend"],
        },
        {"name": "buildings", "path": "buildings.parquet", "stats": ["count", "area", "mean_size"]},
        {"name": "road", "path": "roads.gpkg", "by": "class", "stats": ["length", "distance"]},
    ],
    "context": {"radii": ["10 km"]},
    "model": {"seed": 1},
}


def write_large_country(folder: Path) -> None:
    """Write the files that `PROJECT` names."""
    rng = np.random.default_rng(0)
    people = np.exp(1.2 * _field(rng, 2) + 0.8 * _field(rng, 25))
    people *= 28e6 / people.sum()
    green, wealth = _field(rng, 30), _field(rng, 8)
    _write_areas(folder, rng)
    _write_fine_rasters(folder, rng, people, green)
    with _created(folder / "lights.tif", 1, "float32") as raster:
        raster.write(people * np.exp(wealth) / 500, 1)
    for month in range(MONTHS):
        ndvi = 4500 + 1000 * green + 1500 * np.cos(month * np.pi / 6) + rng.normal(0, 300, SHAPE)
        name = f"ndvi_{2015 + month // 12}_{month % 12 + 1:02d}.tif"
        with _created(folder / name, 1, "int16") as raster:
            raster.write(ndvi.astype(np.int16), 1)

    corners, size = _homes(rng, people, BUILDINGS)[1], rng.uniform(4e-5, 15e-5, (BUILDINGS, 1))
    buildings = shapely.box(*corners.T, *(corners + size).T)
    gpd.GeoDataFrame(geometry=buildings, crs=4326).to_parquet(folder / "buildings.parquet")
    steps = rng.normal(0, 0.003, (ROADS, 1, 2)) + rng.normal(0, 0.001, (ROADS, 30, 2))
    roads = shapely.linestrings(_homes(rng, people, ROADS)[1][:, None] + steps.cumsum(axis=1))
    classes = rng.choice(["primary", "secondary", "track"], ROADS, p=[0.1, 0.2, 0.7])
    gpd.GeoDataFrame({"class": classes}, geometry=roads, crs=4326).to_file(folder / "roads.gpkg")

    pixel, position = _homes(rng, people, CLUSTERS)
    position += Displacement.parse("dhs").draw(np.zeros(CLUSTERS, bool), rng) / 1000 * DEGREES
    welfare = (0.15 * np.log(people / 50) + 0.25 * wealth + 0.1 * green).ravel()[pixel]
    clusters = pd.DataFrame(position, columns=["lon", "lat"]).assign(cluster=range(CLUSTERS))
    households = clusters.loc[clusters.index.repeat(12)]
    households = households.assign(consumption=rng.lognormal(welfare.repeat(12), 0.5))
    households.to_csv(folder / "households.csv", index=False)


def _field(rng: np.random.Generator, km: float) -> Floats:
    field = ndimage.gaussian_filter(rng.standard_normal(SHAPE), km, mode="wrap")
    return field / field.std()


def _homes(rng: np.random.Generator, people: Floats, count: int) -> tuple[NDArray[Any], Floats]:
    """Pixels drawn in proportion to their people, and a position in each."""
    pixel = rng.choice(people.size, count, p=people.ravel() / people.sum())
    row, column = np.unravel_index(pixel, SHAPE) + rng.random((2, count))
    return pixel, np.column_stack([WEST + column * DEGREES, NORTH - row * DEGREES])


def _write_areas(folder: Path, rng: np.random.Generator) -> None:
    land = shapely.box(WEST, NORTH - SHAPE[0] * DEGREES, WEST + SHAPE[1] * DEGREES, NORTH)
    seats = _homes(rng, np.ones(SHAPE), AREAS)[1]
    cells = shapely.voronoi_polygons(shapely.multipoints(seats), extend_to=land, ordered=True)
    shapes = shapely.segmentize(shapely.get_parts(cells) & land, 0.002)
    columns = {"id": range(AREAS), "region": ((NORTH - seats[:, 1]) * 1.2).astype(int)}
    gpd.GeoDataFrame(columns, geometry=shapes, crs=4326).to_file(folder / "areas.gpkg")


def _write_fine_rasters(
    folder: Path, rng: np.random.Generator, people: Floats, green: Floats
) -> None:
    with (
        _created(folder / "population.tif", FINE, "float32") as population,
        _created(folder / "cover.tif", FINE, "uint8") as cover,
    ):
        for top in range(0, SHAPE[0], 128):
            counts, level = (
                image[top : top + 128].repeat(FINE, 0).repeat(FINE, 1) for image in (people, green)
            )
            window = Window(0, top * FINE, counts.shape[1], counts.shape[0])
            settled = rng.exponential(4, counts.shape) * (rng.random(counts.shape) < 0.25)
            population.write(counts * settled / FINE**2, 1, window=window)
            classes = (5.5 + 1.5 * level + rng.normal(0, 0.7, level.shape)).clip(1, 10.9)
            cover.write(10 * classes.astype(np.uint8), 1, window=window)


def _created(path: Path, fineness: int, dtype: str) -> Any:
    side = DEGREES / fineness
    grid = {"height": SHAPE[0] * fineness, "width": SHAPE[1] * fineness, "crs": "EPSG:4326"}
    layout = {"count": 1, "dtype": dtype, "tiled": True, "compress": "deflate", "zlevel": 1}
    transform = rasterio.Affine(side, 0, WEST, 0, -side, NORTH)
    return rasterio.open(path, "w", "GTiff", transform=transform, **grid, **layout)
