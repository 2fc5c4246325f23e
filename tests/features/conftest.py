import pytest

from geosae.features.raster import blocks


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of a few pixels and zones, so that most zones are split between several."""
    monkeypatch.setattr(blocks, "BLOCK_PIXELS", 100)
    monkeypatch.setattr(blocks, "_BLOCK_ZONES", 7)
