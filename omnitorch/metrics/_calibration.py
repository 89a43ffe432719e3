"""Metrics of predictions and outcomes alone."""

from typing import Literal, Unpack

from omnitorch._measures import (
    Kind,
    Plan,
    calibration_plan,
    name_of,
    no_scores,
    read_weight_functions,
    weighted_plan,
)
from omnitorch.metrics._base import BaseMetric
from omnitorch.metrics._options import MetricOptions, RowOptions
from omnitorch.typing import ArrayLike, WeightFunctions

# For each error, `BaseMetric._binning_error`.
_BIN_ERRORS = {
    "threshold_calibration_error": (2, 0),
    "proper_calibration_error": (4, 4),
    "smooth_calibration_error": (0, 1),
    "u_calibration_error": (4, 0),
    "linf_calibration_error": (1, 0),
}
# In these, residuals of opposite signs cancel in every bin, so only their range is a bound.
_RANGES = {"l1_calibration_error": 1.0, "calibration_decision_loss": 2.0}


class PredictionMetric(BaseMetric):
    def update(self, preds: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None) -> None:
        """Add a batch of N rows.

        Args:
            preds, target, weights: As in the metric's function.

        Raises:
            ValueError: The function would refuse it, or it has other columns than earlier batches.
                The metric stays as it was.
        """
        with self._reading(preds, target, weights) as rows:
            self._add(rows, self._summarise(rows, [], no_scores(rows)))


class _CalibrationMetric(PredictionMetric):
    _function: str

    def _plan(self) -> Plan:
        return calibration_plan(self._function)

    def _binning_error(self) -> tuple[float, float]:
        return _BIN_ERRORS[self._function]

    def error_bound(self) -> float:
        """How far ``bins`` can have moved the value. Call it on every rank, if there are several.

        Returns:
            0 without bins. For the l1 error and the calibration decision loss, their whole range.
        """
        if self._function in _RANGES:
            return 0.0 if self.bins is None else _RANGES[self._function]
        return super().error_bound()


class ThresholdCalibrationError(_CalibrationMetric):
    """`functional.threshold_calibration_error` over batches and ranks.

    Args:
        from_logits, ignore_index, bins, task, average, kwargs: As in `ProperCalibrationError`.

    Raises:
        ValueError: An option has none of its allowed values.

    Example:
        >>> metric = ThresholdCalibrationError()
        >>> metric.update([0.25], [0])
        >>> metric.update([0.75], [1])
        >>> metric.compute().item()
        0.25
    """

    _function = "threshold_calibration_error"


class ProperCalibrationError(_CalibrationMetric):
    """`functional.proper_calibration_error` over batches and ranks.

    Every metric class has this one's methods.

    Args:
        from_logits: Whether ``preds`` are logits.
        ignore_index: Rows with this target are left out.
        bins: Keep sums in this many bins instead of the rows, so that memory is constant.
            `error_bound` then says how far the value can be from the exact one.
        task: "binary", "multiclass" or "multilabel". The first batch fixes the number of columns.
        average: "max" or "macro" for the worst or the mean class or label; None for all of them.
        kwargs: The options of ``torchmetrics.Metric``.

    Raises:
        ValueError: An option has none of its allowed values.

    Example:
        >>> metric = ProperCalibrationError()
        >>> metric.update([0.25], [0])
        >>> metric.update([0.75], [1])
        >>> metric.compute().item()
        0.5
    """

    _function = "proper_calibration_error"


class SmoothCalibrationError(_CalibrationMetric):
    """`functional.smooth_calibration_error` over batches and ranks.

    Args:
        from_logits, ignore_index, bins, task, average, kwargs: As in `ProperCalibrationError`.

    Raises:
        ValueError: An option has none of its allowed values.
    """

    _function = "smooth_calibration_error"


class UCalibrationError(_CalibrationMetric):
    """`functional.u_calibration_error` over batches and ranks.

    Args:
        from_logits, ignore_index, bins, task, average, kwargs: As in `ProperCalibrationError`.

    Raises:
        ValueError: An option has none of its allowed values.
    """

    _function = "u_calibration_error"


class LinfCalibrationError(_CalibrationMetric):
    """`functional.linf_calibration_error` over batches and ranks.

    Args:
        from_logits, ignore_index, bins, task, average, kwargs: As in `ProperCalibrationError`.

    Raises:
        ValueError: An option has none of its allowed values.
    """

    _function = "linf_calibration_error"


class L1CalibrationError(_CalibrationMetric):
    """`functional.l1_calibration_error` over batches and ranks.

    Args:
        from_logits, ignore_index, bins, task, average, kwargs: As in `ProperCalibrationError`.

    Raises:
        ValueError: An option has none of its allowed values.
    """

    _function = "l1_calibration_error"


class CalibrationDecisionLoss(_CalibrationMetric):
    """`functional.calibration_decision_loss` over batches and ranks.

    Args:
        from_logits, ignore_index, bins, task, average, kwargs: As in `ProperCalibrationError`.

    Raises:
        ValueError: An option has none of its allowed values.
    """

    _function = "calibration_decision_loss"


class TopLabelCalibrationError(_CalibrationMetric):
    """`functional.top_label_calibration_error` over batches and ranks.

    It keeps one prediction for each row, however many classes there are.

    Args:
        task, kind: As in that function.
        kwargs: The options of `ProperCalibrationError`, except ``average``.

    Raises:
        ValueError: An option has none of its allowed values.
    """

    def __init__(
        self,
        *,
        task: Literal["multiclass"] = "multiclass",
        kind: Kind = "proper",
        **kwargs: Unpack[RowOptions],
    ) -> None:
        super().__init__(task=task, **kwargs)
        self._function = name_of(kind, task)
        self._distinguish("top label")

    def update(self, preds: ArrayLike, target: ArrayLike, weights: ArrayLike | None = None) -> None:
        with self._reading(preds, target, weights) as rows:
            top = rows.top_label()
            self._add(top, self._summarise(top, [], no_scores(top)))


class WeightedCalibrationError(PredictionMetric):
    """`functional.weighted_calibration_error` over batches and ranks, in constant memory.

    Args:
        weight_functions: As in that function.
        kwargs: The options of `ProperCalibrationError`.

    Raises:
        ValueError: An option has none of its allowed values.
    """

    def __init__(self, weight_functions: WeightFunctions, **kwargs: Unpack[MetricOptions]) -> None:
        super().__init__(**kwargs)
        self.weight_functions = read_weight_functions(weight_functions)
        self._distinguish("weighted", *map(id, self.weight_functions))

    def _plan(self) -> Plan:
        return weighted_plan(self.weight_functions)
