"""Times svy-sae for `unit_speed`. It runs in the peer's own environment, without geosae."""

import json
import resource
import sys
import time
from pathlib import Path


def measure(folder: Path, indicators: list[str], replicates: int) -> dict[str, float]:
    """CPU seconds for the estimates and for a replicate, once compiled, and the peak memory."""
    import polars as pl
    from svy_sae import Indicator, UnitLevel

    sample, census = (pl.read_parquet(folder / f"{name}.parquet") for name in ("sample", "census"))

    def seconds(count: int) -> float:
        start = time.process_time()
        UnitLevel(sample).ebp(
            "y",
            x=[name for name in census.columns if name != "area"],
            area="area",
            pop_data=census,
            transformation="log",
            indicators=[Indicator[name] for name in indicators],
            threshold=8000.0,
            n_mc=50,
            n_reps=count,
            rstate=1,
        )
        return time.process_time() - start

    seconds(replicates)
    both = seconds(replicates)
    alone = seconds(0)
    if alone > both / 2:  # it compiled again
        alone = seconds(0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return {"estimates": alone, "replicate": (both - alone) / replicates, "GiB": peak}


if __name__ == "__main__":
    print(json.dumps(measure(Path(sys.argv[1]), sys.argv[3:], int(sys.argv[2]))))
