import pytest

from geosae.report.outputs import OutputSettings, write_outputs
from tests.report.cases import fit, located, make_cells, make_households


@pytest.fixture(scope="package")
def cells():
    return make_cells()


@pytest.fixture(scope="package")
def households(cells):
    return make_households(cells)


@pytest.fixture(scope="package")
def result(cells, households):
    return located(fit(cells, households, line=9.3, indicators=["mean", "headcount"]), cells)


@pytest.fixture(scope="package")
def folder(result, households, tmp_path_factory):
    """Every output of `result`, in every format."""
    path = tmp_path_factory.mktemp("outputs")
    formats = "geojson", "geoparquet", "shapefile", "geotiff", "stata"
    write_outputs(
        result,
        path,
        OutputSettings(
            labels={"mean": "Income in $ or $"}, formats=formats, maps=("png", "svg", "pdf")
        ),
        households,
    )
    return path
