"""A random forest made for refitting: covariates are ranked once, for any number of outcomes.

scikit-learn's forest sorts at every node, cannot keep a cluster's rows in or out of the bag
together, and has no honest trees.
"""

from dataclasses import dataclass

import numpy as np

from geosae.models.trees.growing import MOST_BINS, add_trees, grow_trees
from geosae.runtime.parallel import parallel_map

_TREES_PER_TASK = 50
_ROWS_PER_TASK = 16_384


@dataclass(frozen=True)
class ForestShape:
    """How the trees are grown.

    Without `sample_fraction` each tree gets a bootstrap sample. With `honesty_fraction`, that
    part of a tree's sample chooses the splits and the rest fills the leaves. A node of
    `min_node_size` or fewer is not split, and each child keeps `alpha` of its parent's weight.
    """

    trees: int
    mtry: int
    min_node_size: int = 5
    sample_fraction: float | None = None
    honesty_fraction: float | None = None
    alpha: float = 0.0


@dataclass(frozen=True)
class Forest:
    """Grown trees, and each training row's prediction by the trees that did not see it."""

    batches: list[tuple[np.ndarray, np.ndarray]]
    out_of_bag: np.ndarray

    def predict(self, x: np.ndarray) -> np.ndarray:
        """The mean of the trees' predictions."""
        blocks = np.array_split(x, max(1, -(-len(x) // _ROWS_PER_TASK)))
        return np.concatenate(list(parallel_map(_predict_block, self.batches, blocks)))


class ForestGrower:
    """Grows forests on fixed covariates. Rows of one `group` enter a tree's sample together, and
    count as one observation in the size of a node. Weights must be positive.

    Examples
    --------
    >>> x = np.linspace(0, 1, 200)[:, None]
    >>> grower = ForestGrower(x, ForestShape(trees=20, mtry=1))
    >>> forest = grower.grow(1.0 * (x[:, 0] > 0.5), np.random.default_rng(0))
    >>> forest.predict(np.array([[0.1], [0.9]]))
    array([0., 1.])
    """

    def __init__(
        self,
        x: np.ndarray,
        shape: ForestShape,
        weight: np.ndarray | None = None,
        group: np.ndarray | None = None,
    ) -> None:
        self.shape = shape
        self.columns = np.array(x.T, dtype=float, order="C")
        self.bins, self.edges = _bin(self.columns)
        self.weight = np.ones(len(x)) if weight is None else np.array(weight, dtype=float)
        group = np.arange(len(x)) if group is None else group
        self.group = np.unique(group, return_inverse=True)[1]
        self.share = self.weight / np.bincount(self.group, self.weight)[self.group]

    def grow(self, outcome: np.ndarray, rng: np.random.Generator) -> Forest:
        """Grow a forest that predicts `outcome`."""
        outcome = np.array(outcome, dtype=float)
        firsts = range(0, self.shape.trees, _TREES_PER_TASK)
        sizes = [min(_TREES_PER_TASK, self.shape.trees - first) for first in firsts]
        tasks = zip(sizes, rng.integers(2**63, size=len(sizes)), strict=True)
        nodes, starts, sums, times = zip(
            *parallel_map(_grow_batch, (self, outcome), tasks), strict=True
        )
        times_out = np.sum(times, axis=0)
        # In a forest of few trees a row may be in every bag: nothing honest is known but the mean.
        out_of_bag = np.full(len(outcome), np.average(outcome, weights=self.weight))
        np.divide(np.sum(sums, axis=0), times_out, out=out_of_bag, where=times_out > 0)
        return Forest(list(zip(nodes, starts, strict=True)), out_of_bag)


def _bin(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each value's bin, and each bin's range. Up to `MOST_BINS` values have a bin each."""
    bins = np.empty(columns.shape, np.uint16)
    edges = np.zeros((len(columns), min(MOST_BINS, columns.shape[1]), 2))
    for covariate, column in enumerate(columns):
        values, rank = np.unique(column, return_inverse=True)
        count = min(MOST_BINS, len(values))
        bin_of_rank = np.arange(len(values)) * count // len(values)
        bounds = np.searchsorted(bin_of_rank, np.arange(count + 1))
        bins[covariate] = bin_of_rank[rank]
        edges[covariate, :count] = np.column_stack([values[bounds[:-1]], values[bounds[1:] - 1]])
    return bins, edges


def _draw(shape: ForestShape, trees: int, groups: int, rng: np.random.Generator) -> np.ndarray:
    """Each group's part in each tree, in the coding of `grow_trees`."""
    if shape.sample_fraction is None:
        picks = rng.integers(groups, size=(trees, groups)) + groups * np.arange(trees)[:, None]
        counts = np.bincount(picks.ravel(), minlength=trees * groups)
        return counts.astype(np.int8).reshape(trees, groups)
    sampled = max(1, int(shape.sample_fraction * groups))
    parts = np.zeros((trees, groups), np.int8)
    parts[:, :sampled] = -1
    parts[:, : int(np.ceil(sampled * (shape.honesty_fraction or 1)))] = 1
    return rng.permuted(parts, axis=1)


def _grow_batch(
    shared: tuple[ForestGrower, np.ndarray], task: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    (grower, outcome), (trees, seed) = shared, task
    shape, rng = grower.shape, np.random.default_rng(seed)
    draws = _draw(shape, trees, grower.group.max() + 1, rng).take(grower.group, axis=1)
    nodes, starts, sums = grow_trees(
        grower.columns,
        grower.bins,
        grower.edges,
        outcome,
        grower.weight,
        grower.share,
        draws,
        min(shape.mtry, len(grower.columns)),
        shape.min_node_size + 1e-9,  # a group's shares sum to 1 only up to rounding
        float(shape.alpha),
        rng.integers(2**63, size=trees),
    )
    return nodes.copy(), starts, sums, (draws == 0).sum(axis=0)


def _predict_block(batches: list[tuple[np.ndarray, np.ndarray]], x: np.ndarray) -> np.ndarray:
    columns, sums = np.array(x.T, dtype=float, order="C"), np.zeros(len(x))
    for nodes, starts in batches:
        add_trees(nodes, starts, columns, sums)
    return sums / sum(len(starts) - 1 for _, starts in batches)
