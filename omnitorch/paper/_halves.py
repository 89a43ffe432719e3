"""Each half of online omniprediction alone: calibration (Algorithm 1), multiaccuracy (8 and 9)."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from omnitorch._core import check_count, checks
from omnitorch._game import WeakLearner
from omnitorch._stream import OnlineOmnipredictor
from omnitorch.hypotheses import Finite
from omnitorch.losses import _as_loss


class ProperCalibrator(OnlineOmnipredictor, tag="proper_calibrator"):
    """Properly calibrated forecasts of any sequence of outcomes, without features (Algorithm 1).

    It is APCAL with thresholds alone. The arguments and methods are those of
    `OnlineOmnipredictor`, with a number of rows, 1 by default, in place of ``x``.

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
        super().__init__(hypotheses=Finite(), horizon=horizon, grid_size=grid_size, seed=seed)
        self.head.settings = replace(self.head.settings, finite=False)

    def forward(self, rows: int = 1) -> Tensor:  # type: ignore[override]
        return super().forward(torch.zeros(check_count("rows", rows), 0))

    def sample(  # type: ignore[override]
        self, rows: int = 1, generator: torch.Generator | None = None
    ) -> Tensor:
        return super().sample(torch.zeros(check_count("rows", rows), 0), generator)

    def update(  # type: ignore[override]
        self, preds: Any, target: Any, *, weights: Any = None
    ) -> None:
        preds = checks.as_column(preds, "preds")
        super().update(torch.zeros(len(preds), 0), preds, target, weights=weights)

    def decide(self, loss: Any, rows: int = 1) -> Tensor:  # type: ignore[override]
        return _as_loss(loss).best_response(self(rows))


class OnlineMultiaccuracy(OnlineOmnipredictor, tag="online_multiaccuracy"):
    """Multiaccuracy without calibration: predict 1 where the weighted tests are positive, else 0.

    It is APCAL on the grid {0, 1} without thresholds, so nothing is drawn at random. A `Finite`
    class gives Algorithm 8. A ``learner`` or a neural class gives Algorithm 9. The arguments and
    methods are those of `OnlineOmnipredictor`.
    """

    def __init__(
        self,
        hypotheses: Any = None,
        *,
        features: Any = None,
        groups: Any = None,
        losses: Any = None,
        learner: WeakLearner | None = None,
        horizon: int | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(
            hypotheses=hypotheses,
            features=features,
            groups=groups,
            losses=losses,
            learner=learner,
            horizon=horizon,
            seed=seed,
        )
        self.head.settings = replace(self.head.settings, calibrates=False)
