"""`python -m benchmarks [NAME ...]` runs every benchmark, or the named ones."""

import subprocess
import sys
from pathlib import Path


def benchmark_names() -> list[str]:
    """The modules that can be run."""
    files = sorted(Path(__file__).parent.glob("[a-z]*.py"))
    return [file.stem for file in files if "\ndef main(" in file.read_text(encoding="utf-8")]


if __name__ == "__main__":
    failed = []
    for name in sys.argv[1:] or benchmark_names():
        print(f"## {name}\n", flush=True)
        # A process each, so that one's memory and compiled code do not reach the next.
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
            failed.append(name)
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
