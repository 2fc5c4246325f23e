"""Keeps a run's estimates when the covariates alone are written to its folder."""

import shutil
from pathlib import Path

from geosae.io.publish import written_before
from geosae.runtime.notices import warn

PREVIOUS_RUN = "previous-run"


def carry_previous_run(folder: Path, staging: Path) -> None:
    """Stage the last run's files in a subfolder, since publishing deletes what is not staged."""
    names = [name for name in written_before(folder) if (folder / name).is_file()]
    if "estimates.csv" in names:
        targets = {name: f"{PREVIOUS_RUN}/{name}" for name in names}
        warn(
            f"The last run's estimates and report move to {folder / PREVIOUS_RUN}, as they may not "
            "match the new covariates. The next run replaces them."
        )
    else:
        targets = {name: name for name in names if name.startswith(f"{PREVIOUS_RUN}/")}
    for name, target in targets.items():
        (staging / target).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(folder / name, staging / target)
