"""The keys that may stand beside the path of any table."""

import codecs
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from geosae.runtime.settings import OneOrMore, Settings

Missing = list[str | float] | dict[str, list[str | float] | str | float]


def _known_encoding(name: str) -> str:
    try:
        return codecs.lookup(name).name
    except LookupError:
        raise ValueError(f'{name!r} is no encoding. Try "utf-8" or "cp1252".') from None


Encoding = Annotated[str, AfterValidator(_known_encoding)]


class TableOptions(Settings):
    """What to say of a table when its file leaves it open. docs/inputs.md describes each key."""

    sheet: str | int | None = None
    header_row: int | None = Field(default=None, ge=1)
    encoding: Encoding | None = None
    separator: str | None = Field(default=None, pattern=r"^[\t -~]$")
    decimal: Literal[".", ","] | None = None
    missing: Annotated[Missing | None, OneOrMore] = None
    day_first: bool | None = None
