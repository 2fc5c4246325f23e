import errno
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from geosae.errors import InputError, OutputError
from geosae.io.publish import WRITTEN, publishing
from tests.io.forms import with_warnings

NAMES = ("estimates.csv", "maps/a.png", "run.json")
MOVES = 2 * (len(NAMES) + 1)


def publish(out, text, names=NAMES, inputs=()):
    with publishing(out, inputs) as staging:
        for name in names:
            (staging / name).parent.mkdir(exist_ok=True)
            (staging / name).write_text(text)


def contents(out):
    files = [path for path in out.rglob("*") if path.is_file() and path != out / WRITTEN]
    return {path.relative_to(out).as_posix(): path.read_text() for path in files}


def at_move(monkeypatch, number, action):
    """Do something just before the swap's nth rename."""
    replace, calls = Path.replace, []

    def counted(self, target):
        if not self.name.startswith(".") or self.name == WRITTEN:
            calls.append(self)
            if len(calls) == number + 1:
                action(self)
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", counted)


@pytest.fixture
def out(tmp_path):
    publish(tmp_path / "out", "old")
    return tmp_path / "out"


OLD, NEW = dict.fromkeys(NAMES, "old"), dict.fromkeys(NAMES, "new")


def test_only_geosae_s_own_files_are_replaced_or_deleted(out):
    (out / "notes.txt").write_text("mine")
    (out / "report.html").write_text("mine too")
    (out / "estimates.csv").write_text("edited")
    _, warnings = with_warnings(publish, out, "new", ["estimates.csv", "report.html", "run.json"])
    assert contents(out) == {
        "notes.txt": "mine",
        "report.kept-1.html": "mine too",
        "estimates.kept-1.csv": "edited",
        **dict.fromkeys(["estimates.csv", "report.html", "run.json"], "new"),
    }
    assert "estimates.kept-1.csv" in warnings


def test_an_input_is_neither_overwritten_nor_cleared_away(out):
    source = out / "maps" / ".." / "estimates.csv"
    with pytest.raises(InputError, match=r"estimates\.csv is an input"):
        publish(out, "new", inputs=[source])
    assert contents(out) == OLD
    publish(out, "new", ["run.json"], inputs=[source])
    assert contents(out) == {"estimates.csv": "old", "run.json": "new"}


@pytest.mark.parametrize(
    ("fault", "raised", "told"),
    [
        (KeyboardInterrupt(), KeyboardInterrupt, None),
        (InputError("bad"), InputError, "bad"),
        (OSError(errno.ENOSPC, "No space left"), OutputError, "disk is full"),
        (
            RuntimeError("sqlite3_exec failed: database or disk is full"),
            OutputError,
            "disk is full",
        ),
    ],
)
def test_a_failed_run_leaves_no_trace(out, fault, raised, told):
    for folder in (out, out / "first" / "run"):
        with pytest.raises(raised, match=told), publishing(folder) as staging:
            (staging / "estimates.csv").write_text("half")
            raise fault
    assert contents(out) == OLD
    assert sorted(path.name for path in out.iterdir()) == [
        WRITTEN,
        "estimates.csv",
        "maps",
        "run.json",
    ]


@pytest.mark.parametrize("move", range(MOVES))
def test_a_locked_file_undoes_the_swap(out, monkeypatch, move):
    def refuse(path):
        raise PermissionError(errno.EACCES, "in use by another process", str(path))

    at_move(monkeypatch, move, refuse)
    with pytest.raises(OutputError, match="Close it in Excel"):
        publish(out, "new")
    assert contents(out) == OLD
    publish(out, "new")
    assert contents(out) == NEW


def test_a_geopackage_with_pending_edits_is_left_alone(out):
    publish(out, "old", ["estimates.gpkg"])
    (out / "estimates.gpkg-wal").write_text("edits")
    with pytest.raises(OutputError, match="QGIS"):
        publish(out, "new", ["estimates.gpkg"])
    assert (out / "estimates.gpkg").read_text() == "old"


def test_ctrl_c_waits_for_the_swap_to_end(out, monkeypatch):
    at_move(monkeypatch, MOVES // 2, lambda _: signal.raise_signal(signal.SIGINT))
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        publish(out, "new")
    signal.signal(signal.SIGINT, before)
    assert contents(out) == NEW


KILLED = """
import os, pathlib, sys
from geosae.io.publish import publishing
replace, left = pathlib.Path.replace, int(sys.argv[2])
def dying(self, target):
    global left
    left -= 1
    return os._exit(9) if left < 0 else replace(self, target)
pathlib.Path.replace = dying
with publishing(sys.argv[1]) as staging:
    for name in sys.argv[3:]:
        (staging / name).parent.mkdir(exist_ok=True)
        (staging / name).write_text("new")
"""


@pytest.mark.parametrize("renames", [0, 4, 8])
def test_a_kill_never_mixes_two_runs_and_the_next_run_restores_the_last(out, renames):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-c", KILLED, out, str(renames), *NAMES]
    assert subprocess.run(command, env=environment, check=False).returncode == 9
    visible = {name: text for name, text in contents(out).items() if name[0] != "."}
    assert visible == OLD if renames == 0 else "run.json" not in visible
    assert len(set(visible.values())) == 1
    with pytest.raises(InputError), publishing(out):
        raise InputError("this run fails too")
    assert contents(out) == OLD


def test_two_runs_into_one_folder_take_turns(out):
    other = threading.Thread(target=publish, args=(out, "new"))
    with publishing(out) as staging:
        other.start()
        other.join(0.2)
        assert contents(out)["run.json"] == "old"
        (staging / "run.json").write_text("first")
    other.join()
    assert contents(out) == NEW


def test_a_file_is_no_destination(out):
    with pytest.raises(InputError, match="is a file"):
        publish(out / "run.json" / "maps", "new")
