import json
import xml.etree.ElementTree as ET

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from pyarrow import csv

import geosae
from geosae.report.figures.colours import classify, estimate_classes
from geosae.report.files import tables
from geosae.report.files.provenance import shareable
from geosae.report.outputs import OutputSettings, write_covariates
from tests.report.cases import AWKWARD_NAMES, fit

COLUMNS = "area indicator method estimate se lower upper cv direct direct_se n population"


def read_csv(path):
    text = dict.fromkeys(["area", "subarea"], "string")
    options = csv.ConvertOptions(column_types=text, strings_can_be_null=True)
    return csv.read_csv(path, convert_options=options).to_pandas()


def test_estimates_csv_has_the_promised_columns_and_reads_back_exactly(folder, result):
    table = read_csv(folder / "estimates.csv")
    assert list(table.columns) == [*COLUMNS.split(), "in_sample", "reliability"]
    pd.testing.assert_frame_equal(table, result.table, check_dtype=False, check_exact=True)
    assert table["area"][0] == "0001"


def test_the_same_seed_gives_the_same_bytes(folder, cells, households, tmp_path):
    again = fit(cells, households, line=9.3, indicators=["mean", "headcount"])
    tables.write_csv(again.table, tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_bytes() == (folder / "estimates.csv").read_bytes()


def test_covariates_survive_being_written_in_parts(cells, tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "_ROWS_AT_A_TIME", 100)
    cells = cells.assign(x1=cells["x1"].mask(cells.index < 150), kind=[None] * 300 + ["ውሃ"] * 24)
    names = write_covariates(cells, {"seed": 3}, tmp_path)
    assert names == ["covariates.csv", "covariates.parquet", "run.json"]
    plain = pd.DataFrame(cells.drop(columns="geometry"))
    pd.testing.assert_frame_equal(read_csv(tmp_path / "covariates.csv"), plain, check_dtype=False)
    shapes = gpd.read_parquet(tmp_path / "covariates.parquet")
    assert shapes.crs == cells.crs and shapes.geom_equals(cells.geometry).all()
    pd.testing.assert_frame_equal(pd.DataFrame(shapes[plain.columns]), plain)


def test_an_id_like_a_formula_is_kept_and_reported(cells, tmp_path):
    cells = cells.replace({"area": {"0001": "=1+1", "0002": "-7"}})
    with pytest.warns(geosae.GeosaeWarning, match=r"the ids '=1\+1' in"):
        write_covariates(cells, {"warnings": ["earlier"]}, tmp_path)
    assert read_csv(tmp_path / "covariates.csv")["area"][0] == "=1+1"
    warnings = json.loads((tmp_path / "run.json").read_text("utf-8"))["warnings"]
    assert warnings[0] == "earlier" and "=1+1" in warnings[1]


def test_run_json_is_strict_json_with_the_record_and_the_checks(folder, result):
    record = json.loads((folder / "run.json").read_text("utf-8"), parse_constant=pytest.fail)
    assert record["format_version"] == 1 and record["versions"]["geosae"] == geosae.__version__
    for key in ("settings", "seed", "inputs", "covariates", "warnings"):
        assert record[key] == result.record[key]
    assert record["model"]["parameters"] == {"rows": 960, "undefined": None}
    fit_check = next(check for check in record["diagnostics"] if check["name"] == "fit")
    assert fit_check["statistics"] == result.diagnostics.check("fit").statistics


def test_the_workbook_holds_the_figures_and_no_formula(folder, result):
    book = openpyxl.load_workbook(folder / "estimates.xlsx")
    assert book.sheetnames == ["estimates", "diagnostics", "warnings", "sources", "columns"]
    assert not [c for sheet in book for row in sheet for c in row if c.data_type == "f"]
    header, *rows = book["estimates"].values
    table = pd.DataFrame(rows, columns=header)
    assert list(table["name"][: len(AWKWARD_NAMES)]) == AWKWARD_NAMES
    assert list(table["area"]) == list(result.table["area"])
    np.testing.assert_allclose(table["estimate"], result.table["estimate"])
    assert {row[0] for row in book["columns"].values} >= set(header) - {"name", "region"}
    assert "CC BY 4.0" in [value for row in book["sources"].values for value in row]


def test_stata_files_read_back(folder, cells, households):
    covariates = pd.read_stata(folder / "covariates.dta")
    assert list(covariates["area"]) == list(cells["area"])
    np.testing.assert_array_equal(covariates["x0"], cells["x0"])
    np.testing.assert_array_equal(pd.read_stata(folder / "linked_survey.dta")["y"], households["y"])


def test_stata_gets_legal_names_and_whole_ids(tmp_path):
    long = "a_very_long_covariate_name_for_stata_mean"
    table = pd.DataFrame(
        {"if": [2**60 + 1, 1], long: [np.inf, 1.5], "2é": ["አዲስ", None], "yes": [True, None]}
    )
    tables.write_stata(table, tmp_path / "t.dta")
    with pd.read_stata(tmp_path / "t.dta", iterator=True) as reader:
        back, labels = reader.read(), reader.variable_labels()
    assert list(labels.values()) == list(table.columns)
    assert back.iloc[0, 0] == str(2**60 + 1) and list(back["v2e"]) == ["አዲስ", ""]
    np.testing.assert_array_equal(back["yes"], [1, np.nan])


@given(st.lists(st.text("aAb_ 1é=አ", max_size=20), max_size=30))
def test_short_names_are_legal_and_distinct(names):
    short = tables.short_names(names, 10)
    assert len({name.casefold() for name in short}) == len(names)
    assert all(name.isascii() and name.isidentifier() and len(name) <= 10 for name in short)


def test_maps_are_written_in_each_format_with_the_legends_colours(folder, result):
    image = Image.open(folder / "map_headcount.png").convert("RGB")
    assert min(image.size) > 1500
    counts = {"#{:02x}{:02x}{:02x}".format(*rgb): n for n, rgb in image.getcolors(1 << 20)}
    classes = estimate_classes(result.rows("headcount")["estimate"], result.measures["headcount"])
    assert all(counts[colour] > 100_000 for colour in classes.colours)
    assert "Poverty rate" in "".join(ET.parse(folder / "map_headcount.svg").getroot().itertext())
    assert (folder / "map_mean.pdf").read_bytes().startswith(b"%PDF")


@given(st.lists(st.floats(-1e9, 1e9) | st.just(np.nan), min_size=1, max_size=50))
def test_every_value_falls_in_a_class_in_order(values):
    classes, values = classify(values, "YlOrBr"), np.sort(values)
    index = classes.index(values)
    assert len(classes.labels) == len(classes.colours) == len(classes.breaks) + 1
    assert ((index == -1) == np.isnan(values)).all()
    assert (np.diff(index[index >= 0]) >= 0).all()


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("/home/me/my data/a.csv: 3 rows", "a.csv: 3 rows"),
        ("Read 'C:/Users/me/a.csv' twice", "Read 'a.csv' twice"),
        ("../p/../d/a.dta and ../p/b.dta: 3 rows", "a.dta and b.dta: 3 rows"),
        ("/d/a.dta and /d/b.dta", "a.dta and b.dta"),
        ("nW/cm²/sr", "nW/cm²/sr"),
        ("yes / no / maybe", "yes / no / maybe"),
        ("NOAA/VIIRS/DNB/ANNUAL_V22", "NOAA/VIIRS/DNB/ANNUAL_V22"),
        ("https://doi.org/10.1/a", "https://doi.org/10.1/a"),
    ],
)
def test_folders_are_hidden_and_other_slashes_are_not(text, shown):
    assert shareable(text) == shown


def test_an_unknown_format_is_refused():
    with pytest.raises(geosae.InputError, match="geojson"):
        OutputSettings.parse({"formats": ["kml"]}, "[output]")
