"""What `geosae.estimate` and `geosae.run` return."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from geosae.evaluate.diagnosis import Diagnosis
from geosae.evaluate.measures import measures_of
from geosae.evaluate.settings import DiagnosticSettings
from geosae.evaluate.table import estimates_table
from geosae.models.base import Estimator
from geosae.models.direct import direct_estimates
from geosae.models.estimates import Estimates
from geosae.report.run import Run

if TYPE_CHECKING:
    import geopandas as gpd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Run):
    """Estimates for every area."""

    model: Estimator | None = None

    @classmethod
    def of(
        cls,
        estimates: Estimates,
        model: Estimator | None,
        warnings: Iterable[str] = (),
        settings: DiagnosticSettings | None = None,
        outcome: str | None = None,
    ) -> Self:
        """Collect what a fitted estimator gave."""
        problem, settings = estimates.problem, settings or DiagnosticSettings()
        measures = measures_of(problem, outcome, settings.poorest)
        direct = direct_estimates(problem)
        table = estimates_table(estimates, direct, measures, settings)
        regions = None
        if problem.region is not None and problem.regions is not None:
            regions = pd.Series(problem.regions[problem.region], problem.areas)
        return cls(
            table=table,
            warnings=list(warnings),
            measures=measures,
            settings=settings,
            diagnoser=Diagnosis(estimates, model, direct, table, measures, settings),
            regions=regions,
            draws=estimates.uncertainty.draws if estimates.uncertainty else None,
            subarea_estimates=estimates.subareas,
            model=model,
        )

    def located(
        self, areas: "gpd.GeoDataFrame", subareas: "gpd.GeoDataFrame | None", record: dict[str, Any]
    ) -> Self:
        """A copy with the pipeline's geometry and its record of the run."""
        warnings = list(dict.fromkeys([*record.get("warnings", ()), *self.warnings]))
        return replace(self, areas=areas, subareas=subareas, record=record, warnings=warnings)
