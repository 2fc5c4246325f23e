"""Small populations with a known truth."""

import numpy as np
import pandas as pd

from geosae import Population, XGBoost

QUICK = XGBoost(rounds=10, learning_rate=0.3, max_depth=2, transform="none", bootstrap=50)


def subareas():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(30), 8)
    x = rng.normal(size=30)[area] + rng.normal(size=240)
    return pd.DataFrame(
        {
            "subarea": [f"s{code}" for code in range(240)],
            "area": [f"{code:02}" for code in area],
            "region": area // 10,
            "population": rng.integers(10, 500, 240),
            "x": x,
            "y_index": 2 * x + rng.normal(size=240),
            "y_poor": 1 / (1 + np.exp(x)),
        }
    )


def households():
    rng, cells = np.random.default_rng(1), subareas()
    rows = cells.loc[cells.index.repeat(rng.integers(3, 20, 240)), ["subarea", "area", "x"]]
    rows["x"] += rng.normal(size=len(rows))
    income = np.exp(0.3 * rows["x"] + rng.normal(0, 0.3, len(rows)))
    roof = rng.choice(["grass", "tin"], len(rows))
    return rows.assign(members=rng.integers(1, 7, len(rows)), roof=roof, income=income)


def population(table=None):
    return Population(
        subareas() if table is None else table, "area", ["x"], "subarea", "population"
    )
