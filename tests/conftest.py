"""Fixtures for the tests that run whole projects."""

import shutil
import tomllib

import pytest
from typer.testing import CliRunner

import geosae
from geosae.cli import app


@pytest.fixture(scope="session")
def demo_folder(tmp_path_factory):
    """The demo country's files. Tests that change them use `demo_copy`."""
    return geosae.demo_project(tmp_path_factory.mktemp("demo")).parent


@pytest.fixture
def demo_copy(demo_folder, tmp_path):
    """The project file of a private copy of the demo country."""
    return shutil.copytree(demo_folder, tmp_path / "pays d'été") / "demo.toml"


@pytest.fixture
def demo_dict(demo_folder, monkeypatch):
    """The demo's tables with a quick model, for a test to change."""
    monkeypatch.chdir(demo_folder)
    tables = tomllib.loads((demo_folder / "demo.toml").read_text(encoding="utf-8"))
    return tables | {"model": {"method": "fh"}, "diagnostics": {"folds": 0}}


@pytest.fixture(scope="session")
def command():
    """Runs the command line. An error that would show a traceback fails the test."""
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
