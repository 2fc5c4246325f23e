"""A preset as the features that it stands for in one year."""

from typing import Any

from geosae.errors import InputError
from geosae.runtime.notices import warn
from geosae.sources.catalog.files import load_catalog
from geosae.sources.catalog.schema import Entry
from geosae.sources.orders import whole_years


def preset_features(name: str, year: int, within: tuple[str, ...] = ()) -> list[dict[str, Any]]:
    """The keys of each feature. A data set that lacks `year` gives its nearest, with a warning."""
    if name in within:
        raise InputError(f"The preset {name!r} includes itself. Correct its catalog file.")
    catalog, features = load_catalog(), []
    for keys in catalog.preset(name).features:
        if "preset" in keys:
            features += preset_features(keys["preset"], year, (*within, name))
            continue
        entry = catalog.entry(keys.get("catalog", ""))
        if entry.cadence and not keys.keys() & {"year", "start", "end"}:
            keys = keys | {"year": _nearest_year(entry, keys.get("route"), year)}
            if keys["year"] != year:
                warn(f"{keys['catalog']} lacks {year}, so the preset takes {keys['year']}.")
        features.append(keys)
    return features


def _nearest_year(entry: Entry, route: str | None, year: int) -> int:
    """Of the years that need no account, if there are any: a preset must not begin to need one."""
    routes = [one for key, one in entry.routes.items() if route in (None, key)]
    routes = [one for one in routes if not one.account] or routes
    years = [whole for one in routes for whole in whole_years(entry, one)]
    return min(years, key=lambda whole: (abs(whole - year), whole), default=year)
