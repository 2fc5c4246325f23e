"""The columns that every table of subareas has. All others are covariates."""

import pandas as pd

FIXED_COLUMNS = ("subarea", "area", "population", "area_km2", "lon", "lat")


def covariate_names(subareas: pd.DataFrame) -> list[str]:
    """The columns of a table of subareas that are covariates."""
    return [name for name in subareas.columns if name not in (*FIXED_COLUMNS, "geometry")]
