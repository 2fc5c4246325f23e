"""Reads the values that a project file gives to compare the estimates with."""

import pandas as pd

from geosae.evaluate.settings import ReferenceSettings
from geosae.io.values.columns import find_column


def read_reference(settings: ReferenceSettings) -> pd.DataFrame:
    """The values of a project file's reference, by area id, with indicators' names as columns."""
    from geosae.io.tables.reading import read_table

    source, wanted = settings.path.name, [settings.id, *settings.columns.values()]
    table = read_table(settings.path, settings, ids=[settings.id], expected=wanted)
    ids = table[find_column(table, settings.id, source)]
    named = {new: table[find_column(table, old, source)] for new, old in settings.columns.items()}
    return (pd.DataFrame(named) if named else table).set_axis(pd.Index(ids))
