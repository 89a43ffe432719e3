"""The forecaster that users hold: it checks a stream's batches and hands them to its head."""

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import check_count, checks, generator_for
from omnitorch._data import View, as_inputs
from omnitorch._game import Basis, Crossing, OnlineGradient, WeakLearner, as_learner
from omnitorch._predictor import ModelAdapter, Predictor
from omnitorch._stream.head import RoundInputs, Settings, StreamHead
from omnitorch.hypotheses import Finite, _as_hypotheses

_CPU = torch.device("cpu")
_REMEMBERED_VALUES = 2**20
_MEAN, _DRAW, _UPDATE = range(3)


class _Batch(NamedTuple):
    x: Any
    view: View
    rows: RoundInputs
    crossing: Crossing | None = None


class OnlineOmnipredictor(Predictor, tag="online_omnipredictor"):
    """An omnipredictor that learns from a stream, whatever the order of its outcomes.

    Act on ``preds = live.sample(x)``, and call ``live.update(x, preds, target)`` when the outcomes
    arrive. ``live(x)`` is the mean of that draw, and ``live.decide`` responds to the mean. The
    guarantees are for the draws. ``live.save`` and `omnitorch.load` resume the stream exactly.

    Args:
        model: The base model, as in `fit`. Forecasts start from its own and stay near them unless
            the outcomes object. With None, and no ``scores=`` in the calls, there is no anchor.
        hypotheses: `Finite`, whose tests are tracked exactly, or a neural class, which learns by
            online gradient steps. By default `MLP`.
        output, features, groups, losses: As in `fit`.
        learner: A `paper.WeakLearner` to play instead. It is copied, and it reads the values of
            ``hypotheses`` if that is `Finite`, or else the features.
        anchor: The base model's weight: by default 1, or 0 without one. A weight without a model
            pulls towards 1/2.
        horizon: The number of rounds T, for the paper's step size √(ln T / T), which suits single
            rows. By default it is unknown, and the step size adapts to batches and delays.
        grid_size: The number of values that a draw can take, 1,024 by default. The errors fall no
            lower than about half of their spacing.
        seed: Fixes the draws and a network's first parameters.

    Example:
        >>> live = OnlineOmnipredictor(lambda x: -2 * x, hypotheses=Finite())  # the wrong sign
        >>> x, y = torch.tensor([[1.0], [-1.0]]), torch.tensor([1, 0])
        >>> for _ in range(100):
        ...     live.update(x, live.sample(x), y)
        >>> (live(x) > 0.5).tolist()
        [True, False]
    """

    head: StreamHead

    def __init__(
        self,
        model: Any = None,
        *,
        hypotheses: Any = None,
        output: str = "logits",
        features: Any = None,
        groups: Any = None,
        losses: Any = None,
        learner: WeakLearner | None = None,
        anchor: float | None = None,
        horizon: int | None = None,
        grid_size: int | None = None,
        seed: int = 0,
    ) -> None:
        if anchor is not None and not (isinstance(anchor, Real) and 0 <= anchor < math.inf):
            raise ValueError(f"anchor must be a finite number, 0 or more, got {anchor!r}")
        check_grid_size(grid_size)
        members = _as_hypotheses(hypotheses)
        finite = isinstance(members, Finite)
        if learner is not None and not (finite or hypotheses is None):
            raise ValueError("with learner=, hypotheses must be Finite or left out")
        settings = Settings(
            anchor=None if anchor is None else float(anchor),
            horizon=None if horizon is None else check_count("horizon", horizon),
            grid_size=grid_size,
            finite=finite,
            sees_logit=learner is None and members._sees_logit,
        )
        if learner is not None:
            learner = as_learner(learner)
        elif not finite:
            learner = OnlineGradient(members, seed=seed)
        super().__init__(
            ModelAdapter(
                model, output=output, features=features, groups=groups, hypotheses=members
            ),
            StreamHead(settings, learner, Basis.of(losses), generator_for(seed, 1)),
        )
        self._recent: dict[int, _Batch] = {}

    def forward(self, x: Any = None, scores: Any = None) -> Tensor:
        """The mean of the draw that `sample` would make now."""
        crossing, device = self._respond(x, scores, _MEAN)
        return torch.as_tensor(crossing.mean(), device=device)

    def sample(
        self, x: Any = None, generator: torch.Generator | None = None, *, scores: Any = None
    ) -> Tensor:
        """One draw for each row. The default generator is the forecaster's own, from its seed."""
        crossing, device = self._respond(x, scores, _DRAW)
        return torch.as_tensor(crossing.sample(generator or self.head.generator), device=device)

    def update(
        self, x: Any, preds: Any, target: Any, *, weights: Any = None, scores: Any = None
    ) -> None:
        """Learn from outcomes. They may come late, in any order and in any grouping.

        A refused update leaves the forecaster as it was.

        Args:
            x: The rows, as they were given to `sample`.
            preds: The draws that `sample` made for them at that time.
            target: Their outcomes, 0 or 1.
            weights: Row weights. A weight of 2 counts as two rows of this batch.
            scores: As they were given to `sample`.
        """
        preds, target = _column(preds, "preds"), _column(target, "target")
        labels = target == 1
        # The shared checks word the refusals. Called on every round, they would take a tenth of it.
        if not ((preds >= 0) & (preds <= 1)).all():
            checks.within(torch.from_numpy(preds), "preds", 0, 1)
        if not (target == labels).all():
            checks.as_labels(target)
        masses = np.ones(len(preds))
        if weights is not None:
            weights = checks.within(checks.as_weights(weights), "weights", 0, 1e20)
            masses = weights.cpu().double().numpy()
        batch = self._read(x, scores, _UPDATE)
        checks.same_length(x=batch.rows.scores, preds=preds, target=target, weights=weights)
        with _in_full_precision():
            self.head.update(batch.rows, preds.astype(np.float32), labels, masses)
        self._recent.clear()
        self._settle(batch, scores)

    def errors(self) -> dict[str, float]:
        """The errors of the predictions given to `update` so far, as means over ``rows``.

        The keys, where they apply: ``threshold_calibration_error``; ``multiaccuracy_error`` over
        a finite class and the groups; ``weak_learner_error``, the residuals' correlation with what
        the learner played; ``log_loss`` and ``base_log_loss``, with probabilities clipped at 1e-4.
        """
        viewer = self.viewer
        return self.head.errors(
            based=viewer.model is not None or viewer.settled.get("scored", False)
        )

    def _respond(self, x: Any, scores: Any, stage: int) -> tuple[Crossing, torch.device]:
        batch = self._read(x, scores, stage)
        crossing = batch.crossing or self.head.game.respond(batch.rows.scores)
        self._settle(batch, scores)
        self._recent.clear()
        if scores is None and _is_small(batch.x):
            self._recent[stage] = batch._replace(crossing=crossing)
        return crossing, batch.view.logits.device

    def _read(self, x: Any, scores: Any, stage: int) -> _Batch:
        """A round's mean, draw and update share one pass of the model, if they share their rows."""
        x = as_inputs(checks.convert(x, "x") if isinstance(x, Real) else x)
        if isinstance(x, Tensor):
            width = self.viewer.settled.get("columns") or 0
            x = x[None] if x.ndim == 0 or (x.shape == (width,) and width > 1) else x
        if _is_small(x):
            for earlier, batch in self._recent.items():
                if earlier < stage and scores is None and _same(batch.x, x):
                    return batch
            x = x.detach().clone()
        with torch.no_grad():
            x, view = self._view(x, scores)
        own = view if view.logits.is_cpu else view.to(_CPU)
        with _in_full_precision():
            rows = self.head.read(own, anchored=scores is not None or self.viewer.model is not None)
        return _Batch(x, view, rows)

    def _view(self, x: Any, scores: Any) -> tuple[Any, View]:
        viewer = self.viewer
        try:
            view = viewer(x, scores)
        except (ValueError, IndexError, RuntimeError):
            # A vector is N rows of one feature, as in `fit`. If it cannot be that, it is one row.
            if isinstance(x, Tensor) and x.ndim == 1 and viewer.settled.get("columns") is None:
                with suppress(ValueError, IndexError, RuntimeError):
                    return x[None], viewer(x[None], scores)
            raise
        if any(part.requires_grad for part in view):
            view = View(*(part.detach() for part in view))
        return x, view

    def _settle(self, batch: _Batch, scores: Any) -> None:
        if not self.head.started:
            columns = self.viewer.columns_of(batch.x)
            self.viewer.settle(batch.view, scored=scores is not None, columns=columns)
            self.head.started = True

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        live = cls.__new__(cls)
        Predictor.__init__(live, state["viewer"], state["head"])
        live._recent = {}
        return live


def check_grid_size(grid_size: int | None) -> None:
    if grid_size is not None and check_count("grid_size", grid_size) < 2:
        raise ValueError("grid_size must be at least 2")


def _column(values: Any, name: str) -> np.ndarray:
    tensor = checks.convert(values, name)
    tensor = tensor if tensor.ndim == 1 else checks.flatten(tensor, name)
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)


def _is_small(x: Any) -> bool:
    return isinstance(x, Tensor) and x.layout == torch.strided and x.numel() <= _REMEMBERED_VALUES


def _same(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and first.device == second.device and first.equal(second)


def _in_full_precision() -> AbstractContextManager[Any]:
    # Entering an autocast context costs a tenth of a round, so it is entered only when needed.
    return (
        torch.autocast("cpu", enabled=False) if torch.is_autocast_enabled("cpu") else nullcontext()
    )
