"""A DHS household recode and GPS file, laid out as they are downloaded."""

import geopandas as gpd
import pandas as pd
import pyreadstat

from geosae.io.files import source_files
from tests.io.forms import zipped


def dhs_downloads(folder):
    """Four clusters of two households. The last cluster has no position."""
    cluster = [1, 1, 2, 2, 3, 3, 4, 4]
    recode = pd.DataFrame(
        {
            "hhid": [f"{c:8}{h:4}" for h, c in enumerate(cluster)],
            "hv001": cluster,
            "hv005": [1_250_000, 750_000] * 4,
            "hv008": 1416,
            "hv009": [3, 5] * 4,
            "hv021": cluster,
            "hv022": [1, 1, 1, 1, 2, 2, 2, 2],
            "hv025": [1, 1, 2, 2, 2, 2, 1, 1],
            "hv271": [-150_000, 25_000, 3_000, 99_000, -40_000, 180_000, 500, -7_000],
        }
    )
    labels = {"hv025": {1: "urban", 2: "rural"}}
    pyreadstat.write_dta(recode, folder / "BJHR71FL.DTA", variable_value_labels=labels, version=11)
    lon, lat = [2.9, 2.5, 2.2, 0], [9.9, 8.5, 7.5, 0]
    gps = {
        "DHSCLUST": [3.0, 2.0, 1.0, 4.0],
        "URBAN_RURA": list("RRUU"),
        "LATNUM": lat,
        "LONGNUM": lon,
    }
    gpd.GeoDataFrame(gps, geometry=gpd.points_from_xy(lon, lat), crs=4326).to_file(
        folder / "BJGE71FL.shp"
    )
    notes = {f"BJHR71FL.{ending}": b"notes" for ending in ("DO", "DCT", "MAP", "FRQ", "DOC")}
    shapes = {part.name: part for part in source_files(folder / "BJGE71FL.shp")}
    return [
        zipped(folder / "BJHR71DT.ZIP", notes | {"BJHR71FL.DTA": folder / "BJHR71FL.DTA"}),
        zipped(folder / "BJGE71FL.ZIP", shapes | {"GPS_Displacement_README.txt": b"notes"}),
    ]
