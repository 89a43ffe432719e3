"""Multiaccuracy over batches."""

from typing import Unpack

import numpy as np

from omnitorch._measures import (
    ByLevels,
    WorstTest,
    errors_of,
    over_thresholds,
    pools_of_bins,
    pools_of_rows,
    read_families,
    read_thresholded,
    residual_sums,
    worst_level_set,
    worst_of_outputs,
    worst_of_sums,
    worst_thresholds,
)
from omnitorch.metrics._base import BaseMetric
from omnitorch.metrics._options import MetricOptions
from omnitorch.metrics._state import Part
from omnitorch.typing import ArrayLike, Columns, GroupColumns


class MultiaccuracyError(BaseMetric):
    """`functional.multiaccuracy_error` over batches and ranks.

    Args:
        thresholds: Whether the probes are all thresholds of the given scores. Only then are rows
            kept; ``bins`` avoids that, for scores in [0, 1].
        kwargs: The options of `ProperCalibrationError`.

    Raises:
        ValueError: An option has none of its allowed values.

    Example:
        >>> metric = MultiaccuracyError()
        >>> metric.update([0.5, 0.5], [0, 1], [[1, 1], [1, -1]])
        >>> metric.compute().item(), metric.worst_test().name
        (0.5, 1)
    """

    def __init__(self, *, thresholds: bool = False, **kwargs: Unpack[MetricOptions]) -> None:
        super().__init__(**kwargs)
        self.thresholds = thresholds
        self._distinguish("multiaccuracy", thresholds)

    def _plan(self) -> ByLevels:
        return worst_level_set(over_thresholds, as_predictions=False)

    def _binning_error(self) -> tuple[float, float]:
        return 2, 0

    def update(
        self,
        preds: ArrayLike,
        target: ArrayLike,
        tests: Columns | None = None,
        weights: ArrayLike | None = None,
        groups: GroupColumns | None = None,
    ) -> None:
        """Add a batch of N rows. It has the same probes as the others, but may bring new groups.

        Args:
            preds, target, tests, weights, groups: As in the metric's function.

        Raises:
            ValueError: The function would refuse it, or it has other columns than earlier batches.
                The metric stays as it was.
        """
        with self._reading(preds, target, weights) as rows:
            if self.thresholds:
                part = self._summarise(rows, *read_thresholded(rows, tests, groups))
            else:
                families = read_families(rows, tests, groups)
                names, sums = residual_sums(rows, families)
                columns = [name for one in families if one.values.ndim == 2 for name in one.names]
                part = Part({"named": sums, "total": rows.totals}, columns, names, rows.width)
            self._add(rows, part)

    def _worst(self, part: Part) -> list[WorstTest | None]:
        if not self.thresholds:
            return worst_of_sums(part.names, part.tensors["named"], part.tensors["total"])
        if part.keeps_rows:
            pooled = pools_of_rows(part.rows, part.tensors["scores"], as_predictions=False)
        else:
            pooled = pools_of_bins(part.tensors["bins"].numpy())
        return worst_thresholds(part.columns, pooled)

    def _values(self, part: Part) -> np.ndarray:
        return errors_of(self._worst(part))

    def worst_test(self) -> WorstTest:
        """The probe that attains the error. Under torch.distributed, call it on every rank.

        Returns:
            What `functional.worst_test` gives.
        """
        return worst_of_outputs(self._worst(self._state_of_all_ranks()), self.task)
