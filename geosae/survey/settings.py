"""The [survey] table of a project file."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, model_validator

from geosae.io.options import TableOptions
from geosae.io.values.answers import Codes
from geosae.runtime.settings import InputPath, OneOrMore, as_km

ID_ROLES = ("cluster", "strata", "area", "subarea")
_AMOUNTS = ("weight", "size", "poverty_line", "fpc", "variance", "effective_size")
ROLES = ("outcome", *_AMOUNTS, *ID_ROLES, "lon", "lat", "urban", "date")


def _kilometres(value: Any) -> float:
    if isinstance(value, str) and value.strip().endswith("m"):
        value = as_km(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 100:
        raise ValueError(
            'give "none", "dhs", "lsms", or radii of up to 100 kilometres, as in '
            f"{{ urban = 2, rural = 5 }}, not {value!r}."
        )
    return float(value)


def _displacement(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() in ("none", "dhs", "lsms"):
        return value.strip().lower()
    if isinstance(value, dict) and set(value) == {"urban", "rural"}:
        return {key: _kilometres(radius) for key, radius in value.items()}
    if isinstance(value, list | tuple) and len(value) == 2:
        return [_kilometres(radius) for radius in value]
    return _kilometres(value)


class SurveySettings(TableOptions):
    """The survey's files, and the column that plays each role."""

    path: Annotated[list[InputPath], OneOrMore, Field(min_length=1)]
    join: Annotated[list[str], OneOrMore] = Field(default_factory=list)
    outcome: str | None = None
    assets: list[str] | None = Field(default=None, min_length=2)
    yes: Codes | None = None
    """The codes of a yes/no outcome that mean yes."""
    poverty_line: float | str | None = None
    weight: str | None = None
    size: str | None = None
    cluster: str | None = None
    strata: str | None = None
    fpc: str | None = None
    variance: str | None = None
    effective_size: str | None = None
    area: str | None = None
    subarea: str | None = None
    lon: str | None = None
    lat: str | None = None
    crs: str | int | None = None
    layer: str | None = None
    urban: str | None = None
    urban_code: Codes | None = None
    displacement: Annotated[Any, PlainValidator(_displacement)] = "none"
    link: Literal["point", "buffer", "posterior"] | None = None
    date: str | None = None
    year: int | None = Field(default=None, ge=1900, le=2100)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        if (self.outcome is None) == (self.assets is None):
            raise ValueError(
                "give outcome, the column to map (or else assets, for an asset index)."
            )
        if (self.lon is None) != (self.lat is None):
            raise ValueError("give both lon and lat, or neither.")
        if isinstance(self.poverty_line, float) and not math.isfinite(self.poverty_line):
            raise ValueError("poverty_line must be a number or the name of a column.")
        return self

    @property
    def columns(self) -> dict[str, str]:
        """The column that is named for each role."""
        return {role: name for role in ROLES if isinstance(name := getattr(self, role), str)}
