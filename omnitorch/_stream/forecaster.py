"""The forecaster that users hold: it checks a stream's batches and hands them to its head."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import checks, generator_for
from omnitorch._data import View
from omnitorch._frames import RowOrder
from omnitorch._game import (
    OnlineGame,
    WeakLearner,
    check_grid_size,
    check_horizon,
    logit_game,
    online_basis,
    paper_game,
)
from omnitorch._predictor import ModelAdapter, Predictor
from omnitorch._stream.head import Settings, StreamHead
from omnitorch._stream.learner_choice import choose_learner
from omnitorch._stream.memory import ReadBatch, Stage
from omnitorch._stream.outcomes import read_outcomes
from omnitorch._stream.reading import StreamReader
from omnitorch.typing import ArrayLike, Features, Groups, Hypotheses, Inputs, Losses, Model, Output


class OnlineOmnipredictor(Predictor, tag="online_omnipredictor"):
    """An omnipredictor that learns from a stream, and follows it as it drifts.

    Act on ``preds = live.sample(x)``, and call ``live.update(x, preds, target)`` when the outcomes
    arrive. ``live(x)`` is the mean of that draw, and ``live.decide`` responds to the mean. An
    adversary can miscalibrate the mean, so act on the draws.
    ``live.save`` and `omnitorch.load` resume the stream exactly.
    The outcome is binary: for several classes or labels, see `fit`.

    Args:
        model: The base model, as in `fit`. Forecasts start from its own, or from 1/2 if it is None
            and the calls have no ``scores=``.
        hypotheses: `Finite`, whose probes are tracked exactly, or a neural class, which learns by
            online gradient steps. By default `MLP`.
        output, features, groups, losses: As in `fit`.
        learner: A `paper.WeakLearner` to play instead. It is copied, and it reads the values of
            ``hypotheses`` if that is `Finite`, or else the features.
        anchor: The weight of the forecast that the game corrects: by default 1, or 0 if there is
            neither a base model nor ``drift``.
        horizon: The number of rounds T, for the paper's step size √(ln T / T), which suits single
            rows. By default it is unknown, and the step size adapts to batches and delays.
        grid_size: The number of values that a draw can take, 1,024 by default. The errors fall no
            lower than about half of their spacing.
        seed: Fixes the draws and a network's first parameters.
        drift: Whether that forecast moves: Kalman filters then keep refitting it to the base logit
            and the features. By default it does, unless ``horizon``, ``learner`` or ``anchor=0``
            asks for one of the paper's games.
        thresholds: For `ProperLosses` or `BoundedVariationLosses`, the paper's Γ: the values that
            the hypotheses take. By default a `Finite` class's are picked up as they come.

    Raises:
        ValueError: An option is out of range, or conflicts with another.
        TypeError: The hypothesis class cannot learn online.

    Example:
        >>> import torch, omnitorch as ot
        >>> live = ot.OnlineOmnipredictor(lambda x: -2 * x)  # a model with the wrong sign
        >>> x, y = torch.tensor([[1.0], [-1.0]]), torch.tensor([1, 0])
        >>> for _ in range(100):
        ...     live.update(x, live.sample(x), y)
        >>> (live(x) > 0.5).tolist()
        [True, False]
    """

    head: StreamHead

    def __init__(
        self,
        model: Model | None = None,
        *,
        hypotheses: Hypotheses | None = None,
        output: Output = "logits",
        features: Features | None = None,
        groups: Groups | None = None,
        losses: Losses | None = None,
        learner: WeakLearner | None = None,
        anchor: float | None = None,
        horizon: int | None = None,
        grid_size: int | None = None,
        seed: int = 0,
        drift: bool | None = None,
        thresholds: ArrayLike | None = None,
    ) -> None:
        if anchor is not None and not (isinstance(anchor, Real) and 0 <= anchor < math.inf):
            raise ValueError(f"anchor must be a finite number, 0 or more, got {anchor!r}")
        if drift is None:
            drift = horizon is None and learner is None and anchor != 0
        elif drift and anchor == 0:
            raise ValueError("drift=True moves the anchor, so it needs an anchor above 0")
        choice = choose_learner(hypotheses, learner, seed)
        settings = Settings(
            anchor=None if anchor is None else float(anchor),
            horizon=check_horizon(horizon),
            grid_size=check_grid_size(grid_size),
            finite=choice.finite,
            sees_logit=choice.sees_logit,
            drift=bool(drift),
        )
        adapter = ModelAdapter(
            model,
            output=output,
            features=features,
            groups=groups,
            hypotheses=choice.hypotheses,
            tails="tempered",
        )
        basis = online_basis(losses, thresholds, finite=choice.finite)
        self._assemble(adapter, StreamHead(settings, choice.learner, basis, generator_for(seed, 1)))

    def _assemble(self, adapter: ModelAdapter, head: StreamHead) -> None:
        """The whole construction, for a subclass or a file that brings its own parts."""
        super().__init__(adapter, head)
        self._reader = StreamReader(adapter, head, self._new_game)

    def _new_game(self, has_base_model: bool, functions: int) -> OnlineGame:
        """Algorithm 3's game: thresholds, the weak learner, and the other functions as tests."""
        settings, learners = self.head.settings, int(self.head.learner is not None)
        horizon, grid_size, tests = settings.horizon, settings.grid_size, functions - learners
        anchor = settings.anchor
        anchor = float(has_base_model or settings.drift) if anchor is None else anchor
        if horizon is not None and not anchor:
            return paper_game(horizon, grid_size, learners=learners, tests=tests)
        return logit_game(
            horizon, grid_size, anchor=anchor, learners=learners, tests=tests, drift=settings.drift
        )

    def forward(self, x: Inputs | None = None, scores: ArrayLike | None = None) -> Tensor:
        """The mean of the draw that `sample` would make now.

        Args:
            x, scores: As in `Predictor.forward`. Give one row as (1, d).

        Returns:
            (N,) float32 probabilities.

        Raises:
            ValueError: The rows are not like the stream's first, or are not finite.
        """
        batch = self._read(x, scores, Stage.MEAN)
        return _beside(batch.view, batch.round.crossing.mean())

    def sample(
        self,
        x: Inputs | None = None,
        generator: torch.Generator | None = None,
        *,
        scores: ArrayLike | None = None,
    ) -> Tensor:
        """The probability to act on, for each row: a draw close to the mean.

        Args:
            x, scores: As in `forward`.
            generator: By default the forecaster's own, from its seed.

        Returns:
            (N,) float32 probabilities. Keep them for `update`.

        Raises:
            ValueError: As in `forward`.
        """
        batch = self._read(x, scores, Stage.DRAW)
        crossing = batch.round.crossing
        if generator is not None:
            return _beside(batch.view, crossing.sample(generator))
        return _beside(batch.view, crossing.at(self.head.draws.take(len(crossing.chance))))

    def update(
        self,
        x: Inputs | None,
        preds: ArrayLike,
        target: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        scores: ArrayLike | None = None,
    ) -> None:
        """Learn from outcomes. They may come late, in any order and in any grouping.

        Args:
            x: N rows, as they were given to `sample`.
            preds: The (N,) draws that `sample` made for them at that time.
            target: Their (N,) outcomes, 0 or 1.
            weights: (N,) row weights. A weight of 2 counts as two rows of this batch.
            scores: As they were given to `sample`.

        Raises:
            ValueError: A value is out of range, or the lengths differ. Nothing has changed.
        """
        if not isinstance(x, Tensor) or not isinstance(target, Tensor):
            order = RowOrder(x, "x")
            given = {"preds": preds, "target": target, "weights": weights}
            preds, target, weights = (order.align(own, name) for name, own in given.items())
        draws, labels, masses = read_outcomes(preds, target, weights)
        batch = self._read(x, scores, Stage.UPDATE)
        if masses is not None or not len(batch.round.scores) == len(draws) == len(labels):
            checks.same_length(x=batch.round.scores, preds=draws, target=labels, weights=masses)
        masses = np.ones(len(draws)) if masses is None else masses
        self.head.update(batch.round, draws, labels, masses)
        self._reader.accept(batch)

    def errors(self) -> dict[str, float]:
        """The errors of the predictions given to `update` so far.

        Returns:
            Means over ``rows``, under those keys that apply: ``threshold_calibration_error``;
            ``multiaccuracy_error`` over a finite class and the groups; ``weak_learner_error``, the
            errors' correlation with what the learner played; ``log_loss`` and ``base_log_loss``,
            with probabilities clipped at 1e-4.
        """
        return self.head.errors(has_base_model=self.viewer.has_base)

    def _read(self, x: Any, scores: ArrayLike | None, stage: Stage) -> ReadBatch:
        if not (isinstance(x, Tensor) and x.ndim == 2):
            x, scores = self._inputs(x, scores)
            x = self._reader.as_batch(x)
        return self._reader.read(x, scores, stage)

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        live = cls.__new__(cls)
        live._assemble(state["viewer"], state["head"])
        return live


def _beside(view: View | None, preds: np.ndarray) -> Tensor:
    """The predictions, on the device of the base model's output."""
    tensor = torch.from_numpy(preds)
    return tensor if view is None else tensor.to(view.logits.device)
