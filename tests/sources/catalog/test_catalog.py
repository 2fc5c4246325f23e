import subprocess
import sys
from pathlib import Path

import pytest

from geosae.errors import InputError
from geosae.sources.access import access
from geosae.sources.catalog.display import describe_entry, list_catalog, markdown_table
from geosae.sources.catalog.files import load_catalog
from tests.sources.files import own_entry

DOCS = Path(__file__).parents[3] / "docs" / "sources.md"
URL = 'type = "url"\nurl = "https://example.org/{}.tif"\n'


def test_the_table_in_the_docs_is_current():
    table = markdown_table()
    assert f"\n\n{table}\n\n" in DOCS.read_text(encoding="utf-8"), f"Paste this in {DOCS}:\n{table}"


def test_the_catalog_file_in_the_docs_is_valid(tmp_path):
    example = DOCS.read_text(encoding="utf-8").split("# A catalog file\n")[1].split("```")[0]
    (tmp_path / "mine.toml").write_text(example, encoding="utf-8")
    with access(catalogs=[tmp_path]):
        assert "every year" in describe_entry("electricity")


def test_every_entry_is_listed_and_described():
    listed = {line.split()[0] for line in list_catalog().splitlines() if line}
    for name, entry in load_catalog().entries.items():
        assert name in listed
        assert " ".join(entry.citation.split()) in " ".join(describe_entry(name).split())
    assert "catalog = 'viirs'" in describe_entry("standard")


def test_a_route_without_an_account_comes_first():
    for entry in load_catalog().entries.values():
        needs = [bool(route.account) for route in entry.routes.values()]
        assert needs == sorted(needs), entry.title


def test_listing_loads_no_heavy_library():
    code = (
        "import sys; from geosae.sources.catalog.display import list_catalog; list_catalog();"
        "import geosae.sources.housekeeping;"
        "print(*{'numpy', 'pandas', 'requests', 'shapely', 'rasterio'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""


def test_a_users_file_adds_and_replaces_entries(tmp_path, monkeypatch):
    file = own_entry(tmp_path, URL.format("a"))
    with access(catalogs=[tmp_path]):
        assert "mine" in list_catalog()
    assert "mine" not in load_catalog().entries
    file.write_text(file.read_text().replace("mine", "viirs"))
    monkeypatch.setenv("GEOSAE_CATALOGS", str(file))
    assert load_catalog().entry("viirs").title == "x"


@pytest.mark.parametrize(
    ("route", "keys", "message"),
    [
        (URL.format("{yaer}"), {}, "has {yaer} in its url"),
        (URL.format("{ns}"), {}, "has {ns} in its url"),
        (URL.format("a") + "frist = 2019-01-01", {}, "Did you mean 'first'"),
        (URL.format("a"), {"cadence": '"year"'}, "needs `first`"),
        (URL.format("a"), {"kind": "points"}, "cannot give points"),
        (URL.format("a") + "overview = 4", {"kind": "count"}, "falsify counts"),
        (URL.format("a") + 'bands.red = "B4"', {}, "'red' is not among"),
        ('type = "earthengine"\nasset = "a"\nreduce = true', {"kind": "count"}, "average counts"),
        ('type = "url"\nurl = "file:///a.tif"', {}, "should match pattern"),
    ],
)
def test_a_faulty_file_is_refused_with_its_name(tmp_path, route, keys, message):
    with access(catalogs=[own_entry(tmp_path, route, **keys)]), pytest.raises(InputError) as error:
        load_catalog()
    assert "mine.toml" in str(error.value)
    assert message in str(error.value)
