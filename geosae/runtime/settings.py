"""The base of every table of the project file."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from geosae.errors import InputError
from geosae.runtime.notices import suggestion


def _resolve(value: Any, info: ValidationInfo) -> Any:
    if not isinstance(value, str | Path):
        return value
    path = Path(value.strip().replace("\\", "/") if isinstance(value, str) else value).expanduser()
    return (info.context or {}).get("folder", Path()) / path


InputPath = Annotated[Path, BeforeValidator(_resolve)]
"""A path or pattern, relative to the project file, with either kind of slash."""


class Settings(BaseModel):
    """Frozen settings that refuse an unknown key and suggest the nearest."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, dict) and cls.model_config.get("extra") == "forbid":
            known = [field.alias or name for name, field in cls.model_fields.items()]
            if unknown := [key for key in values if key not in known]:
                problems = (f"unknown key {key!r}. {suggestion(key, known)}" for key in unknown)
                raise ValueError(" ".join(problems))
        return values

    @classmethod
    def parse(cls, values: dict[str, Any], source: str, folder: Path = Path()) -> Self:
        """Validate `values`, with every problem in one `InputError` that names `source`."""
        try:
            return cls.model_validate(values, context={"folder": folder})
        except ValidationError as error:
            problems = dict.fromkeys(_describe(problem) for problem in error.errors())
            raise InputError("\n".join(f"{source}: {line}" for line in problems)) from None


def _describe(problem: Any) -> str:
    # Pydantic adds the names of a union's members to the location; users never wrote those.
    parts = [
        f"number {part + 1}" if isinstance(part, int) else part
        for part in problem["loc"]
        if isinstance(part, int) or (part.isidentifier() and part not in _TYPE_NAMES)
    ]
    place = " > ".join(parts)
    if problem["type"] == "missing":
        return f"{place} is missing. Add it."
    if problem["type"] == "value_error":
        cause = problem["msg"].removeprefix("Value error, ")
    else:
        cause = f"{problem['msg']}, not {problem['input']!r}."
    return f"{place}: {cause}" if place else cause


_TYPE_NAMES = {"str", "int", "float", "bool"}
