"""Boundaries made fit to draw: projected about the country's own centre, and light."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from pyproj import CRS

from geosae.geometry.projection import equal_area_crs, project
from geosae.runtime.arrays import Floats, Shapes

# Detail enough for a poster or a deep zoom, and about 2 MB of the report at most.
_STEPS_ACROSS = 6_000
_MOST_POINTS = 250_000
_MOST_ISLETS = 10_000


@dataclass(frozen=True, eq=False)
class Outline:
    """Simplified areas, in the order of the estimates, and their regions; in metres."""

    areas: Shapes
    regions: Shapes
    crs: CRS

    @property
    def bounds(self) -> Floats:
        """West, south, east and north."""
        return np.asarray(shapely.total_bounds(self.areas))

    @property
    def size(self) -> Floats:
        """Width and height."""
        return self.bounds[2:] - self.bounds[:2]


def outline_of(shapes: gpd.GeoSeries, regions: pd.Series | None) -> Outline:
    """Simplify areas so that neighbours keep a common border."""
    shapes = shapes.fillna(shapely.Polygon())
    crs = equal_area_crs(shapes[~shapes.is_empty])
    areas = _without_specks(project(shapes, crs).to_numpy())
    west, south, east, north = shapely.total_bounds(areas)
    tolerance = max(east - west, north - south) / _STEPS_ACROSS
    drawn = ~shapely.is_empty(areas)
    for _ in range(8):
        areas[drawn] = shapely.coverage_simplify(areas[drawn], tolerance)
        if shapely.get_num_coordinates(areas).sum() <= _MOST_POINTS:
            break
        tolerance *= 2
    groups = [] if regions is None else pd.Series(areas).groupby(regions.to_numpy())
    merged = [_merged(group.to_numpy(), tolerance) for _, group in groups]
    return Outline(areas, np.array(merged if len(merged) > 1 else [], dtype=object), crs)


def rings(shape: shapely.Geometry) -> list[Floats]:
    """The coordinates of a shape's rings: outer ones anticlockwise, and holes clockwise."""
    polygons = shapely.get_parts(shapely.orient_polygons(shape))
    return [shapely.get_coordinates(ring) for ring in shapely.get_rings(polygons)]


def subarea_image(subareas: gpd.GeoSeries, outline: Outline, pixels: int) -> NDArray[np.intp]:
    """The position of the subarea under each pixel of an image of the country; -1 outside it."""
    west, south, east, north = outline.bounds
    step = outline.size.max() / pixels
    x, y = np.meshgrid(
        np.arange(west + step / 2, east + step / 2, step),
        np.arange(north - step / 2, south - step / 2, -step),
    )
    points = gpd.GeoSeries.from_xy(x.ravel(), y.ravel(), crs=outline.crs).to_crs(subareas.crs)
    pixel, subarea = shapely.STRtree(subareas.to_numpy()).query(points.to_numpy(), "intersects")
    image = np.full(x.size, -1)
    image[pixel] = subarea
    return image.reshape(x.shape)


def _without_specks(areas: Shapes) -> Shapes:
    """Drop the smallest islets of an archipelago, but never an area's largest part."""
    parts, owner = shapely.get_parts(areas, return_index=True)
    if len(parts) <= len(areas) + _MOST_ISLETS:
        return areas.copy()
    size = pd.Series(shapely.area(parts))
    size[size.groupby(owner).idxmax()] = np.inf
    kept = np.sort(size.nlargest(len(areas) + _MOST_ISLETS).index)
    return shapely.multipolygons(parts[kept], indices=owner[kept], out=areas.copy())


def _merged(areas: Shapes, tolerance: float) -> shapely.Geometry:
    # Growing and shrinking closes the hairline gaps between borders that were drawn twice.
    grown = shapely.buffer(shapely.make_valid(areas), tolerance, join_style="mitre", mitre_limit=2)
    return shapely.buffer(shapely.union_all(grown), -tolerance, join_style="mitre", mitre_limit=2)
