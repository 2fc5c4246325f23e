"""A vector feature: the statistics of its points, lines or polygons, by class and period."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import geopandas as gpd
import numpy as np
import shapely

from geosae.errors import InputError
from geosae.features.arrays import Floats, ratio, sums_by
from geosae.features.columns import Column
from geosae.features.globe import in_space, nearest, sums_within
from geosae.features.periods import periods_of
from geosae.features.recipe import Feature
from geosae.features.vector import placing
from geosae.features.vector.items import Items, Rows
from geosae.features.vector.placing import Pieces, Segments
from geosae.features.zones import Zones
from geosae.geometry.projection import WGS84, reproject
from geosae.runtime.notices import counted, suggestion, warn

_OF_COLUMNS = ("sum", "mean", "min", "max")
_STATISTICS = {
    "points": ("count", "density", "distance", *_OF_COLUMNS),
    "lines": ("length", "density", "distance"),
    "polygons": ("count", "density", "area", "share", "mean_size", "distance", *_OF_COLUMNS),
}
_DEFAULTS = {"points": ["count"], "lines": ["length"], "polygons": ["count", "area"]}
_IN_RADIUS = ("count", "sum", "mean")
_FAR_KM = 1000


class VectorFeature:
    """One feature's shapes, read and checked, and placed in the zones when first needed."""

    def __init__(
        self, feature: Feature, zones: Zones, country: gpd.GeoSeries, months: Sequence[str] = ()
    ) -> None:
        self.feature, self.zones = feature, zones
        self.items = Items(feature, country)
        self.kind = self.items.kind
        self.statistics = vector_statistics(feature, self.kind)
        self.numbers, self.classes = self.items.numbers(), self.items.classes()
        self.periods = periods_of(feature, months)
        dated = not all(period.is_open for period in self.periods)
        self.days = self.items.days(self.periods) if dated else None

    def miss(self) -> str | None:
        """What to tell the user if the shapes are all far from the zones."""
        if not len(self.items.shapes) or placing.near(self.items.shapes, self.zones).any():
            return None
        points = in_space(*self.positions)
        kilometres = nearest(self.zones.centres[:: len(self.zones) // 100 + 1], points, points)[0]
        if kilometres.min() < _FAR_KM:
            return None
        return (
            f"{self.items.source}: the nearest of its {self.kind} is {kilometres.min():,.0f} km "
            "from the boundaries. Check that the file is of this country, and its CRS."
        )

    def columns(self) -> Iterator[Column]:
        """Each statistic for all rows and for each class, in each period."""
        for name in self.statistics:
            for period in self.periods:
                during = True if self.days is None else period.holds(self.days)
                for label, rows in self.classes.items():
                    for column in self._measure(name, rows & during):
                        of, *suffixes = column.parts
                        parts = (of, name, label, period.label, *suffixes)
                        yield column._replace(parts=parts, month=period.interview)

    @cached_property
    def positions(self) -> tuple[Floats, Floats]:
        """Where each item is counted."""
        return placing.positions(self.items.shapes)

    @cached_property
    def homes(self) -> Pieces:
        """The zone in which each item is counted."""
        return placing.place_points(*self.positions, self.zones)

    @cached_property
    def segments(self) -> Segments:
        """The stretches of the lines or outlines."""
        return placing.segments_of(self.items.shapes)

    @cached_property
    def lengths(self) -> Pieces:
        """The kilometres of each line in each zone."""
        return placing.place_lines(self.segments, self.zones)

    @cached_property
    def overlaps(self) -> tuple[Pieces, Floats]:
        """The square metres of each polygon in each zone, and in all."""
        return placing.place_polygons(self.items.shapes, self.zones)

    def _total(self, pieces: Pieces, values: Floats | Rows) -> Floats:
        return sums_by(pieces.zone, pieces.size * values[pieces.item], len(self.zones))

    def _measure(self, name: str, rows: Rows) -> Iterator[Column]:
        """Columns whose parts are the column of the file that they are of, then suffixes."""
        km2 = self.zones.areas / 1e6
        if name == "distance":
            yield Column(("", "km"), self._distance(rows), "km")
        elif name == "length":
            yield Column(("", "km"), self._total(self.lengths, rows), "km")
        elif name == "density" and self.kind == "lines":
            yield Column(
                ("", "km_per_km2"), ratio(self._total(self.lengths, rows), km2), "km per km²"
            )
        elif name == "density":
            yield Column(("", "per_km2"), ratio(self._total(self.homes, rows), km2), "per km²")
        elif name == "count":
            yield Column(("",), self._total(self.homes, rows), "count")
        elif name == "area":
            yield Column(("", "km2"), self._total(self.overlaps[0], rows) / 1e6, "km²")
        elif name == "share":
            yield Column(("",), self._share(rows), "share")
        elif name == "mean_size":
            total = self._total(self.homes, np.where(rows, self.overlaps[1], 0))
            yield Column(
                ("", "m2"), np.nan_to_num(ratio(total, self._total(self.homes, rows))), "m²"
            )
        else:
            yield from self._of_columns(name, rows)
        if name in _IN_RADIUS:
            for kilometres in self.feature.radius or ():
                yield from self._in_radius(name, rows, kilometres)

    def _share(self, rows: Rows) -> Floats:
        share = ratio(self._total(self.overlaps[0], rows), self.zones.areas)
        if (share > 1.001).any():
            warn(
                f"{self.items.source}: its polygons overlap, and the land that they share counts "
                "more than once. Dissolve them first."
            )
        return share.clip(max=1)

    def _distance(self, rows: Rows) -> Floats:
        if not rows.any():
            return np.full(len(self.zones), np.nan)
        if self.kind == "points":
            points = in_space(*self.positions)[rows]
            return nearest(self.zones.centres, points, points)[0]
        lon, lat, first, item = self.segments
        points, first = in_space(lon, lat), first[rows[item]]
        kilometres = nearest(self.zones.centres, points[first], points[first + 1])[0]
        if self.kind == "polygons":
            shapes = self.items.shapes
            centres = shapely.points(*reproject(*self.zones.lon_lat, WGS84, shapes.crs))
            inside = shapely.STRtree(centres).query(shapes.to_numpy()[rows], "intersects")[1]
            kilometres[inside] = 0
        return kilometres

    def _of_columns(self, name: str, rows: Rows) -> Iterator[Column]:
        pieces, sizes = self.overlaps if self.kind == "polygons" else (self.homes, 1.0)
        stand_ins = None
        if self.feature.nearest and name != "sum" and rows.any():
            points = in_space(*self.positions)[rows]
            kilometres, point = nearest(self.zones.centres, points, points)
            stand_ins = np.where(
                kilometres <= self.feature.nearest, np.flatnonzero(rows)[point], -1
            )
        for label, numbers in self.numbers.items():
            known = rows & ~np.isnan(numbers)
            if name == "sum":
                if blank := (rows & ~known).sum():
                    warn(f"{self.items.source}: {counted(blank, 'row')} with no {label!r} add 0.")
                values = self._total(pieces, np.where(known, numbers / sizes, 0))
            elif name == "mean":
                total = self._total(pieces, np.where(known, numbers, 0))
                values = ratio(total, self._total(pieces, known))
            else:
                values = np.full(len(self.zones), np.nan)
                extreme = np.fmin if name == "min" else np.fmax
                extreme.at(values, pieces.zone, np.where(known, numbers, np.nan)[pieces.item])
            if stand_ins is not None:
                values = np.where(np.isnan(values) & (stand_ins >= 0), numbers[stand_ins], values)
            yield Column((label,), values, self.feature.unit or "")

    def _in_radius(self, name: str, rows: Rows, kilometres: float) -> Iterator[Column]:
        points = in_space(*self.positions)[rows]
        columns = {"": np.ones(len(rows))} if name == "count" else self.numbers
        values = np.column_stack(list(columns.values()))[rows]
        totals = sums_within(self.zones.centres, points, np.nan_to_num(values), kilometres)
        if name == "mean":
            known = sums_within(self.zones.centres, points, 1.0 * ~np.isnan(values), kilometres)
            totals = ratio(totals, known)
        unit = "count" if name == "count" else self.feature.unit or ""
        for label, total in zip(columns, totals.T, strict=True):
            yield Column((label, f"{kilometres:g}km"), total, unit)


def vector_statistics(feature: Feature, kind: str) -> list[str]:
    """The statistics that the feature asks for, or those of its kind."""
    names = list(
        dict.fromkeys(feature.stats or (["distance"] if feature.outline else _DEFAULTS[kind]))
    )
    for name in names:
        if name not in _STATISTICS[kind]:
            raise InputError(
                f"{feature.title}: {kind} have no statistic {name!r}. "
                f"{suggestion(name, _STATISTICS[kind])}"
            )
    if bool(feature.columns) != any(name in _OF_COLUMNS for name in names):
        raise InputError(
            f"{feature.title}: give `columns` together with what to take of them, such as "
            'columns = ["fatalities"] and stats = ["sum"] (or mean, min, max).'
        )
    if feature.radius and not set(names) & set(_IN_RADIUS):
        raise InputError(
            f"{feature.title}: `radius` applies to count, sum and mean. For other statistics, set "
            "the radii of [context]."
        )
    return names
