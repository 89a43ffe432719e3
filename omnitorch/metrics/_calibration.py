"""Metrics of predictions and outcomes alone."""

from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from omnitorch._measures import (
    STATISTICS,
    BySums,
    Plan,
    Predictions,
    WeightFunction,
    measure,
    no_scores,
    read_weight_functions,
    weight_tests,
    worst_level_set,
)
from omnitorch.metrics._base import BaseMetric
from omnitorch.metrics._options import MetricOptions
from omnitorch.metrics._state import Part
from omnitorch.typing import ArrayLike, WeightFunctions


class PredictionMetric(BaseMetric):
    def update(self, preds: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None) -> None:
        """Add a batch. A refused batch changes nothing."""
        with self._reading(preds, target, weights) as rows:
            self._add(rows, self._summarise(rows, [], no_scores(rows)))


class _CalibrationMetric(PredictionMetric):
    _function: str

    def _plan(self) -> Plan:
        return worst_level_set(STATISTICS[self._function], as_predictions=True)

    def _value(self, part: Part) -> float:
        if part.keeps_rows:
            return float(measure(self._function, part.rows))
        return super()._value(part)


class ThresholdCalibrationError(_CalibrationMetric):
    """`functional.threshold_calibration_error` over batches and ranks.

    Args:
        from_logits: `preds` are logits.
        ignore_index: rows with this target are left out.
        bins: keep sums in this many bins instead of the rows, so that memory is constant.
            `error_bound()` then says how far the value can be from the exact one.
        kwargs: the options of `torchmetrics.Metric`. Every other metric takes all of these.

    >>> metric = ThresholdCalibrationError()
    >>> metric.update([0.25], [0])
    >>> metric.update([0.75], [1])
    >>> metric.compute().item()
    0.25
    """

    _function, _bin_error = "threshold_calibration_error", (2, 0)


class ProperCalibrationError(_CalibrationMetric):
    """`functional.proper_calibration_error` over batches and ranks."""

    _function = "proper_calibration_error"


class SmoothCalibrationError(_CalibrationMetric):
    """`functional.smooth_calibration_error` over batches and ranks."""

    _function, _bin_error = "smooth_calibration_error", (0, 1)


class UCalibrationError(_CalibrationMetric):
    """`functional.u_calibration_error` over batches and ranks."""

    _function, _bin_error = "u_calibration_error", (4, 0)


class LinfCalibrationError(_CalibrationMetric):
    """`functional.linf_calibration_error` over batches and ranks."""

    _function, _bin_error = "linf_calibration_error", (1, 0)


class _LevelSumMetric(_CalibrationMetric):
    """Residuals of opposite signs cancel in every bin, so only the metric's range is a bound."""

    _largest: float

    def error_bound(self) -> float:
        return 0.0 if self.bins is None else self._largest


class L1CalibrationError(_LevelSumMetric):
    """`functional.l1_calibration_error` over batches and ranks."""

    _function, _largest = "l1_calibration_error", 1.0


class CalibrationDecisionLoss(_LevelSumMetric):
    """`functional.calibration_decision_loss` over batches and ranks."""

    _function, _largest = "calibration_decision_loss", 2.0


def _weighted_sums(functions: list[WeightFunction], rows: Predictions, _: Tensor) -> Tensor:
    sums = weight_tests(rows, functions).sums(rows.residuals)
    return torch.cat([sums, -sums])


class WeightedCalibrationError(PredictionMetric):
    """`functional.weighted_calibration_error` over batches and ranks, in constant memory."""

    def __init__(self, weight_functions: WeightFunctions, **kwargs: Unpack[MetricOptions]) -> None:
        super().__init__(**kwargs)
        self.weight_functions = read_weight_functions(weight_functions)
        self._distinguish("weighted", *map(id, self.weight_functions))

    def _plan(self) -> Plan:
        return BySums(partial(_weighted_sums, self.weight_functions))
