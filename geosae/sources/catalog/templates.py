"""Addresses and patterns with names in braces."""

import re
from typing import Any

PLACEHOLDERS = {"year", "month", "day", "band", "tile", "iso", "ISO", "country"}
TILE_PLACEHOLDERS = {"ns", "ew", "row", "column"}
_PLACEHOLDER = re.compile(r"\{([A-Za-z_]+)\}")


def placeholders(template: str) -> set[str]:
    """The names in braces."""
    return set(_PLACEHOLDER.findall(template))


def fill(template: str, values: dict[str, Any]) -> str:
    r"""Replace the names in braces for which there is a value, and leave other braces alone.

    >>> fill(r"{year}/{band}_\d{2}", {"year": 2019})
    '2019/{band}_\\d{2}'
    """
    return _PLACEHOLDER.sub(lambda found: str(values.get(found[1], found[0])), template)
