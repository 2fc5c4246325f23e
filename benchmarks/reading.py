"""The cost of geosae's checks on large inputs, against reading them with no check."""

import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import shapely

from benchmarks.harness import print_table, scratch, timed
from geosae.errors import GeosaeWarning
from geosae.io.tables.reading import read_table
from geosae.io.vectors.reading import read_vector

ROWS, BUILDINGS = 900_000, 1_000_000
COUNTRY = gpd.GeoSeries([shapely.box(2, 7, 3, 9)], crs=4326)


def write_inputs(folder: Path) -> None:
    """A census table in English and in French settings, and building footprints."""
    rng = np.random.default_rng(0)
    table = {"id": np.arange(ROWS), "area": rng.choice(["Sèmè", "Kandi", "Ouèssè"], ROWS)}
    table |= {f"x{number}": rng.normal(size=ROWS).round(4) for number in range(8)}
    pyarrow.csv.write_csv(pa.table(table), folder / "plain.csv")
    text = (folder / "plain.csv").read_text(encoding="utf-8")
    (folder / "french.csv").write_text(text.replace(",", ";").replace(".", ","), encoding="cp1252")
    x, y = rng.uniform([2, 7], [3, 9], (BUILDINGS, 2)).T
    footprints = gpd.GeoSeries(shapely.box(x, y, x + 1e-4, y + 1e-4), crs=4326)
    footprints.to_file(folder / "buildings.gpkg", use_arrow=True, SPATIAL_INDEX="NO")


def compare(case: str, ours: Callable[[], Any], peer: Callable[[], Any]) -> dict[str, object]:
    """CPU seconds of both readers, which must find the same table."""
    mine, theirs = timed(ours), timed(peer)
    pd.testing.assert_frame_equal(mine.value.iloc[::997], theirs.value.iloc[::997])
    return {"input": case, "geosae": mine.cpu, "peer": theirs.cpu, "ratio": mine.cpu / theirs.cpu}


def main() -> None:
    """The peers are pandas, told each file's dialect, and geopandas."""
    warnings.simplefilter("ignore", GeosaeWarning)
    with scratch() as folder:
        write_inputs(folder)
        plain, french, shapes = (folder / n for n in ("plain.csv", "french.csv", "buildings.gpkg"))
        rows = [
            compare("CSV, 900,000 rows", lambda: read_table(plain), lambda: pd.read_csv(plain)),
            compare(
                "the same in cp1252, with decimal commas",
                lambda: read_table(french),
                lambda: pd.read_csv(french, sep=";", decimal=",", encoding="cp1252"),
            ),
            compare(
                "GeoPackage, a million buildings",
                lambda: read_vector(shapes, near=COUNTRY),
                lambda: gpd.read_file(shapes),
            ),
        ]
    print_table(rows)


if __name__ == "__main__":
    main()
