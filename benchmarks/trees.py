"""Merfeld and Newhouse's comparison on Sri Lanka: tree methods against the lasso EBP.

Usage: python -m benchmarks.trees [SAMPLES]
"""

import sys

import geosae
from benchmarks.harness import print_table
from benchmarks.populations import BASELINE, population
from geosae.runtime.notices import collect_warnings

WELL_AHEAD = 0.85
EBP = "lasso EBP"
METHODS = {
    EBP: geosae.EBP(
        transform="none", select="lasso", area_means=True, region_effects=True, bootstrap=50
    ),
    "EBP as a project runs it": geosae.EBP(**geosae.EBP.pipeline_defaults, bootstrap=0),
    "XGBoost": BASELINE,
    "boosted forests": geosae.BoostedForest(transform="none", area_means=True),
    "Cubist, the paper's settings": geosae.Cubist(transform="none", area_means=True),
    "Cubist as a project runs it": geosae.Cubist(**geosae.Cubist.pipeline_defaults),
    "the same with three rules": geosae.Cubist(**geosae.Cubist.pipeline_defaults, committees=1),
    "MERF, 10 replicates": geosae.MERF(area_means=True, bootstrap=10, corrections=5),
}
FOR_SHARES = {"XGBoost, arcsine": geosae.XGBoost(area_means=True)}


def main(samples: int = 100) -> None:
    """Print each method's accuracy and coverage, and which are not well ahead of the EBP."""
    for case, others in (("Sri Lanka, index", {}), ("Sri Lanka, kerosene", FOR_SHARES)):
        described, outcome, clusters = population(case)
        with collect_warnings(forward=False):
            result = geosae.simulate(
                described, outcome, METHODS | others, samples=samples, clusters=clusters
            )
        table = result.table.set_index(["group", "method"])
        overall, coverage = table.loc["all"], table["coverage"]
        ratio = overall["mse"] / overall["mse"][EBP]
        print(f"{case}, {overall['samples'].min()} samples\n")
        print_table(
            [
                {"method": method, "MSE / EBP's": ratio[method]}
                | overall.loc[method, ["mse", "mse_se", "bias", "pearson", "width"]].to_dict()
                | {f"coverage, {g}": coverage[g, method] for g in ("sampled", "unsampled")}
                for method in overall.index
            ]
        )
        behind = "; ".join(m for m in ratio.index[ratio > WELL_AHEAD] if "EBP" not in m) or "none"
        print(f"Trees above {WELL_AHEAD:.0%} of the EBP's MSE: {behind}.\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
