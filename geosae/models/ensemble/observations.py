"""The survey as one observation for each cluster in each place."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from geosae.models.ensemble.features import Features, Points
from geosae.models.problem import Floats, Ints, Problem, Sample


@dataclass(frozen=True, eq=False)
class Grouping:
    """Which observation each household belongs to, and its share of that observation's mean."""

    group: Ints
    share: Floats

    @classmethod
    def of(cls, sample: Sample) -> Self:
        """Group by place and area, and by cluster if the survey has clusters."""
        assert sample.place is not None
        keys = np.column_stack([sample.area, sample.place, _clusters(sample)])
        group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        return cls(group, sample.weight / np.bincount(group, sample.weight)[group])

    def __len__(self) -> int:
        return int(self.group.max()) + 1

    def mean(self, values: Floats) -> Floats:
        """Each observation's weighted mean of a value given for every household."""
        return np.bincount(self.group, self.share * values).astype(float)

    def deviations(self, values: Floats) -> Floats:
        """How households differ from their neighbours, scaled to undo the fitting of the mean."""
        count = np.bincount(self.group)[self.group]
        deviations = values - np.bincount(self.group, values)[self.group] / count
        return deviations[count > 1] * np.sqrt(count[count > 1] / (count[count > 1] - 1))


@dataclass(frozen=True, eq=False)
class Observations:
    """Means of households, each with the number of independent draws that it is worth."""

    points: Points
    cluster: Ints
    mean: Floats  # a rate, or standardised welfare
    size: Floats
    weight: Floats  # the people that it stands for
    indicators: Floats  # observations by indicators: the direct estimates

    @classmethod
    def of(cls, problem: Problem, grouping: Grouping, features: Features, y: Floats) -> Self:
        """Collect the households' outcomes `y`, which are on the family's scale."""
        sample, first = problem.sample, np.unique(grouping.group, return_index=True)[1]
        assert problem.links is not None and sample.place is not None
        direct = [grouping.mean(i.per_household(sample.y, sample.line)) for i in problem.indicators]
        points = features.of_places(problem.links[sample.place[first]], sample.area[first])
        for column in problem.own_columns:
            points.scores[:, column] = grouping.mean(features.score(column, sample.x[:, column]))
        return cls(
            points=points,
            cluster=_clusters(sample)[first],
            mean=grouping.mean(y),
            size=1 / grouping.mean(grouping.share),  # Kish's effective size
            weight=np.bincount(grouping.group, sample.weight).astype(float),
            indicators=np.column_stack(direct),
        )

    def __len__(self) -> int:
        return len(self.mean)

    def take(self, rows: NDArray[Any]) -> Self:
        """The given observations."""
        columns = self.cluster, self.mean, self.size, self.weight, self.indicators
        return type(self)(self.points.take(rows), *(column[rows] for column in columns))


def _clusters(sample: Sample) -> Ints:
    """Where the survey names no clusters, the households of one place are taken for one."""
    assert sample.place is not None
    return sample.place if np.bincount(sample.cluster).max() == 1 else sample.cluster
