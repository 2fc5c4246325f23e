"""The commands as a user runs them, each with an empty cache."""

import subprocess
import sys
from functools import partial

from benchmarks.harness import SHARED, PeakMemory, print_table, scratch, timed


def main() -> None:
    """The targets are 0.5 s for the help, and 60 s for the demo and for Benin."""
    benin, malawi = (str(SHARED / "projects" / f"{name}.toml") for name in ("benin", "malawi"))
    commands = {
        "geosae --help": ["--help"],
        "geosae catalog": ["catalog"],
        "geosae demo": ["demo"],
        "geosae check benin.toml": ["check", benin],
        "geosae run benin.toml": ["run", benin, "--out", "out"],
        "geosae run benin.toml --method ebp": ["run", benin, "--out", "out", "--method", "ebp"],
        "geosae run malawi.toml": ["run", malawi, "--out", "out"],
    }
    rows = []
    for label, words in commands.items():
        with scratch() as folder, PeakMemory() as memory:
            line = [sys.executable, "-m", "geosae", *words]
            seconds = timed(
                partial(subprocess.run, line, cwd=folder, capture_output=True, check=True)
            )
        rows.append({"command": f"`{label}`", "s": seconds.wall, "GiB": memory.gib})
    print_table(rows)


if __name__ == "__main__":
    main()
