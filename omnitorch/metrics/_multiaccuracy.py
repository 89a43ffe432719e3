"""Multiaccuracy over batches."""

from typing import Unpack

from omnitorch._measures import (
    ByLevels,
    WorstTest,
    over_thresholds,
    read_families,
    read_thresholded,
    residual_sums,
    worst_level_set,
    worst_of_sums,
    worst_threshold,
)
from omnitorch.metrics._base import BaseMetric
from omnitorch.metrics._options import MetricOptions
from omnitorch.metrics._state import Part
from omnitorch.typing import ArrayLike, Columns, GroupColumns


class MultiaccuracyError(BaseMetric):
    """`functional.multiaccuracy_error` over batches and ranks.

    Args:
        thresholds: the tests are all thresholds of the given scores. Only then are rows kept;
            `bins` avoids that, for scores in [0, 1].

    >>> metric = MultiaccuracyError()
    >>> metric.update([0.5, 0.5], [0, 1], [[1, 1], [1, -1]])
    >>> metric.compute().item(), metric.worst_test().name
    (0.5, 1)
    """

    _bin_error = (2, 0)

    def __init__(self, *, thresholds: bool = False, **kwargs: Unpack[MetricOptions]) -> None:
        super().__init__(**kwargs)
        self.thresholds = thresholds
        self._distinguish("multiaccuracy", thresholds)

    def _plan(self) -> ByLevels:
        return worst_level_set(over_thresholds, as_predictions=False)

    def update(
        self,
        preds: ArrayLike,
        target: ArrayLike,
        tests: Columns | None = None,
        weights: ArrayLike | None = None,
        groups: GroupColumns | None = None,
    ) -> None:
        """Add a batch. Batches must have the same tests, but may bring new labels in `groups`."""
        with self._reading(preds, target, weights) as rows:
            if self.thresholds:
                part = self._summarise(rows, *read_thresholded(rows, tests, groups))
            else:
                families = read_families(rows, tests, groups)
                names, sums = residual_sums(rows, families)
                columns = [name for one in families if one.values.ndim == 2 for name in one.names]
                part = Part({"named": sums, "total": rows.mass.sum()[None]}, columns, names)
            self._add(rows, part)

    def _worst(self, part: Part) -> WorstTest:
        if self.thresholds:
            return worst_threshold(part.columns, self._pools(part, self._plan()))
        return worst_of_sums(part.names, part.tensors["named"], part.tensors["total"])

    def _value(self, part: Part) -> float:
        return self._worst(part).error

    def worst_test(self) -> WorstTest:
        """The test that attains `compute()`. Under torch.distributed, call it on every rank."""
        return self._worst(self._state_of_all_ranks())
