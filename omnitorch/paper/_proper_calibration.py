"""Proper calibration (Algorithm 1).

The constraints are the signed thresholds of the prediction, one pair for each grid point, and there
is no weak learner. Their exponential weights give f, and the draw is at f's first zero crossing.
"""

import torch
from torch import Tensor

from omnitorch._core import check_count, checks, generator_for
from omnitorch._game import OnlineGame, check_grid_size, check_horizon, logit_game, paper_game
from omnitorch._predictor import ModelAdapter
from omnitorch._stream import OnlineOmnipredictor, Settings, StreamHead
from omnitorch.hypotheses import Finite
from omnitorch.losses import _as_loss
from omnitorch.typing import ArrayLike, LossLike


class ProperCalibrator(OnlineOmnipredictor, tag="proper_calibrator"):
    """Properly calibrated forecasts of any sequence of outcomes, without features (Algorithm 1).

    It is APCAL with thresholds alone. Its methods take a number of rows in place of ``x``.

    Args:
        horizon, grid_size, seed: As in `omnitorch.OnlineOmnipredictor`.

    Raises:
        ValueError: An option is out of range.

    Example:
        >>> forecaster = ProperCalibrator()
        >>> for outcome in [1, 1, 1, 0] * 100:
        ...     forecaster.update(forecaster.sample(), outcome)
        >>> forecaster.errors()["threshold_calibration_error"] < 0.1
        True
    """

    def __init__(
        self, *, horizon: int | None = None, grid_size: int | None = None, seed: int = 0
    ) -> None:
        settings = Settings(horizon=check_horizon(horizon), grid_size=check_grid_size(grid_size))
        head = StreamHead(settings, learner=None, basis=None, generator=generator_for(seed, 1))
        self._assemble(ModelAdapter(hypotheses=Finite()), head)

    def _new_game(self, has_base_model: bool, functions: int) -> OnlineGame:
        horizon, grid_size = self.head.settings.horizon, self.head.settings.grid_size
        if horizon is None:
            return logit_game(horizon, grid_size, anchor=0.0, learners=0, tests=0)
        return paper_game(horizon, grid_size, learners=0, tests=0)

    def forward(self, rows: int = 1) -> Tensor:  # type: ignore[override]
        """The mean of the next draw, for so many rows.

        Args:
            rows: How many.

        Returns:
            (rows,) equal probabilities.

        Raises:
            ValueError: ``rows`` is not a positive whole number.
        """
        return super().forward(_featureless(rows))

    def sample(  # type: ignore[override]
        self, rows: int = 1, generator: torch.Generator | None = None
    ) -> Tensor:
        """Independent draws, to act on.

        Args:
            rows: How many.
            generator: By default the forecaster's own.

        Returns:
            (rows,) probabilities.

        Raises:
            ValueError: ``rows`` is not a positive whole number.
        """
        return super().sample(_featureless(rows), generator)

    def update(  # type: ignore[override]
        self, preds: ArrayLike, target: ArrayLike, *, weights: ArrayLike | None = None
    ) -> None:
        """Learn from outcomes.

        Args:
            preds, target, weights: As in `omnitorch.OnlineOmnipredictor.update`.

        Raises:
            ValueError: A value is out of range, or the lengths differ. Nothing has changed.
        """
        preds = checks.as_column(preds, "preds")
        super().update(torch.zeros(len(preds), 0), preds, target, weights=weights)

    def decide(self, loss: LossLike, rows: int = 1) -> Tensor:  # type: ignore[override]
        """The best response to the mean, for so many rows.

        Args:
            rows: How many.
            loss: One of `omnitorch.losses`, or a callable ``loss(actions, target)``.

        Returns:
            (rows,) actions.

        Raises:
            ValueError: ``rows`` is not a positive whole number.
        """
        return _as_loss(loss).best_response(self(rows))


def _featureless(rows: int) -> Tensor:
    return torch.zeros(check_count("rows", rows), 0)
