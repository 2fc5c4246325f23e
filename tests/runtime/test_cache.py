from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from geosae import GeosaeWarning
from geosae.runtime.cache import atomic_file, cache_in, cache_root, cached_table, file_digest
from geosae.runtime.notices import warn


class Counter:
    calls = 0

    def __call__(self):
        self.calls += 1
        return pd.DataFrame({"x": range(1000)})


def test_simultaneous_runs_compute_once(empty_cache):
    compute = Counter()
    with ThreadPoolExecutor(4) as pool:
        tables = list(pool.map(lambda _: cached_table("test", "key", compute), range(4)))
    assert compute.calls == 1
    assert all(table.equals(tables[0]) for table in tables)


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-9], lambda data: data[:200] + b"\xff\x01\xff" + data[203:]]
)
def test_a_damaged_entry_is_computed_again(empty_cache, damage):
    compute = Counter()
    first = cached_table("test", "key", compute)
    (entry,) = empty_cache.rglob("*.parquet")
    entry.write_bytes(damage(entry.read_bytes()))
    assert cached_table("test", "key", compute).equals(first)
    assert compute.calls == 2


def test_a_reused_entry_repeats_its_warnings(empty_cache):
    def compute():
        warn("a gap")
        return pd.DataFrame({"x": [1]})

    for attempt in (compute, None):
        with pytest.warns(GeosaeWarning, match="a gap"):
            cached_table("test", "key", attempt)


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "entry"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_file(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_changed_file_has_another_digest(tmp_path):
    path = tmp_path / "input"
    path.write_text("one")
    before = file_digest(path)
    path.write_text("other")
    assert file_digest(path) != before


def test_the_environment_overrides_the_projects_cache(empty_cache, tmp_path, monkeypatch):
    with cache_in(tmp_path / "chosen"):
        assert cache_root() == empty_cache
        monkeypatch.delenv("GEOSAE_CACHE")
        assert cache_root() == tmp_path / "chosen"
