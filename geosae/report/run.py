"""The plain data that every output is made from."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from geosae.evaluate.checks import Diagnostics
from geosae.evaluate.measures import Measure
from geosae.evaluate.settings import DiagnosticSettings
from geosae.models.problem import Floats

if TYPE_CHECKING:
    import geopandas as gpd

    from geosae.report.shapes import Outline

SUBAREA_COLUMNS = ("subarea", "area", "population", "area_km2", "lon", "lat")
_ESTIMATE_COLUMNS = ("estimate", "se", "lower", "upper", "cv", "direct", "direct_se", "reliability")


class Diagnoser(Protocol):
    """Gives the diagnostics, working them out at most once."""

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks and their tables."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Run:
    """Estimates and what is known about them. It holds no row of the survey."""

    table: pd.DataFrame
    warnings: list[str]
    measures: dict[str, Measure]
    settings: DiagnosticSettings
    diagnoser: Diagnoser
    regions: pd.Series | None = None  # by area id
    draws: Floats | None = None  # plausible truths: replicates by areas by indicators
    subarea_estimates: pd.DataFrame | None = None  # by subarea id
    areas: "gpd.GeoDataFrame | None" = None
    subareas: "gpd.GeoDataFrame | None" = None
    record: dict[str, Any] = field(default_factory=dict)

    @property
    def diagnostics(self) -> Diagnostics:
        """The checks of the model and the estimates, worked out when first asked for."""
        return self.diagnoser.diagnostics

    @property
    def method(self) -> str:
        """The name of the estimator."""
        return str(self.table["method"].iloc[0])

    @property
    def headline(self) -> str:
        """The indicator that is shown first."""
        return "headcount" if "headcount" in self.measures else next(iter(self.measures))

    @property
    def shown_order(self) -> list[Measure]:
        """The measures, the headline first."""
        return sorted(self.measures.values(), key=lambda measure: measure.name != self.headline)

    def rows(self, indicator: str) -> pd.DataFrame:
        """One indicator's rows of `table`, by area id."""
        return self.table[self.table["indicator"] == indicator].set_index("area")

    def ranked_rows(self, indicator: str) -> pd.DataFrame:
        """The same with each area's name, region, ranks, chances and numbers of people."""
        extra = self.diagnostics.rows("ranks", indicator).set_index("area")
        return self.rows(indicator).join(self.labels).join(extra.drop(columns="indicator"))

    def draws_of(self, indicator: str) -> Floats | None:
        """One indicator's plausible truths, replicates by areas."""
        return None if self.draws is None else self.draws[..., list(self.measures).index(indicator)]

    @cached_property
    def labels(self) -> pd.DataFrame:
        """By area id: its name, and its region if there are regions."""
        ids = self.rows(self.headline).index
        labels = pd.DataFrame({"name": ids}, ids)
        given = pd.DataFrame() if self.areas is None else self.areas.set_index("area")
        if "name" in given:
            labels["name"] = given["name"].reindex(ids).astype("str").fillna(labels["name"])
        regions = given.get("region", self.regions)
        return labels if regions is None else labels.assign(region=regions.reindex(ids))

    @cached_property
    def outline(self) -> "Outline | None":
        """The areas as they are drawn; None without boundaries."""
        if self.areas is None:
            return None
        from geosae.report.shapes import outline_of

        shapes = self.areas.set_index("area").geometry.reindex(self.labels.index)
        return outline_of(shapes, self.labels.get("region"))

    def by_area(self, *, ranks: bool = True) -> pd.DataFrame:
        """A row per area, with the columns `{indicator}`, `{indicator}_se` and so on."""
        parts = [self.labels, self.rows(self.headline)[["population", "n", "in_sample"]]]
        for measure in self.shown_order:
            name = measure.name
            part = self.rows(name)[list(_ESTIMATE_COLUMNS)]
            if ranks:
                extra = self.diagnostics.rows("ranks", name).set_index("area")
                extra = extra.drop(columns=["indicator", "threshold"])
                part = part.join(extra.dropna(axis=1, how="all"))
            parts.append(part.add_prefix(f"{name}_").rename(columns={f"{name}_estimate": name}))
        return pd.concat(parts, axis=1).reset_index()

    def by_subarea(self) -> pd.DataFrame:
        """Each subarea's id, area and population; its area's estimates, and its own if any."""
        assert self.subareas is not None
        table = pd.DataFrame(self.subareas.filter(["subarea", "area", "population"]))
        own = self.subarea_estimates
        if own is not None:
            table[list(own.columns)] = own.reindex(table["subarea"]).to_numpy()
            if "population" in table:
                table.loc[table["population"] == 0, list(own.columns)] = np.nan
        for name in self.measures:
            table[f"{name}_area"] = self.rows(name)["estimate"].reindex(table["area"]).to_numpy()
        return table


def covariate_names(subareas: pd.DataFrame) -> list[str]:
    """The columns of a table of subareas that are covariates."""
    return [name for name in subareas.columns if name not in (*SUBAREA_COLUMNS, "geometry")]
