"""Metrics for a class of losses."""

from typing import Unpack

from omnitorch._measures import (
    Plan,
    check_losses,
    decision_plan,
    hypothesis_plan,
    read_rivals,
    regret_plan,
)
from omnitorch.losses import FiniteLosses, _as_loss_class
from omnitorch.metrics._base import BaseMetric
from omnitorch.metrics._calibration import PredictionMetric
from omnitorch.metrics._options import MetricOptions
from omnitorch.typing import ArrayLike, Columns, Losses


class _LossMetric(BaseMetric):
    def __init__(self, losses: Losses | None = None, **kwargs: Unpack[MetricOptions]) -> None:
        super().__init__(**kwargs)
        self.losses = check_losses(_as_loss_class(losses), self.task, self.average)
        members = self.losses.losses if isinstance(self.losses, FiniteLosses) else ()
        self._distinguish(type(self).__name__, type(self.losses).__name__, *map(id, members))


class DecisionOIError(_LossMetric, PredictionMetric):
    """`functional.decision_oi_error` over batches and ranks.

    Args:
        losses: As in that function.
        kwargs: The options of `ProperCalibrationError`.

    Raises:
        ValueError: An option has none of its allowed values, or a loss does not serve the task.
    """

    def _plan(self) -> Plan:
        return decision_plan(self.losses, self.task)


class _CompetitorMetric(_LossMetric):
    def update(
        self,
        preds: ArrayLike,
        target: ArrayLike,
        competitors: Columns,
        weights: ArrayLike | None = None,
    ) -> None:
        """Add a batch of N rows.

        Args:
            preds, target, competitors, weights: As in the metric's function.

        Raises:
            ValueError: The function would refuse it, or it has other columns than earlier batches.
                The metric stays as it was.
        """
        with self._reading(preds, target, weights) as rows:
            names, actions = read_rivals(rows, competitors, self.losses)
            self._add(rows, self._summarise(rows, names, actions))


class HypothesisOIError(_CompetitorMetric):
    """`functional.hypothesis_oi_error` over batches and ranks.

    Args:
        losses: As in that function.
        kwargs: The options of `ProperCalibrationError`.

    Raises:
        ValueError: An option has none of its allowed values, or a loss does not serve the task.
    """

    def _plan(self) -> Plan:
        return hypothesis_plan(self.losses, self.task)


class OmnipredictionRegret(_CompetitorMetric):
    """`functional.omniprediction_regret` over batches and ranks.

    Args:
        losses: As in that function.
        kwargs: The options of `ProperCalibrationError`.

    Raises:
        ValueError: An option has none of its allowed values, or a loss does not serve the task.
    """

    plot_lower_bound = None

    def _binning_error(self) -> tuple[float, float]:
        return 8, 0

    def _plan(self) -> Plan:
        return regret_plan(self.losses, self.task)
