"""Online omniprediction (Algorithm 3): APCAL and a weak learner, each feeding the other."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch._data import View, with_logit
from omnitorch._game import (
    APCAL,
    Basis,
    OnlineGame,
    Schedule,
    WeakLearner,
    logit_grid,
    paper_game,
    uniform_grid,
)
from omnitorch._predictor import Head

_GRID_SIZE = 1024
_CLIP = 1e-4
# First weights, against an anchor of 1. They set how far one outcome moves the logit, so each kind
# of constraint shares a budget. A weight that is needed grows exponentially from there.
_LEARNER_PRIOR, _TESTS_PRIOR, _LARGEST_TEST_PRIOR, _THRESHOLDS_PRIOR = 1.0, 1.5, 0.125, 0.5


@dataclass(frozen=True)
class Settings:
    anchor: float | None = None
    horizon: int | None = None
    grid_size: int | None = None
    finite: bool = False
    """Whether the features are the values of a finite class."""
    sees_logit: bool = False
    calibrates: bool = True
    """Without calibration the predictions are 0 and 1, as in Algorithms 8 and 9."""


class RoundInputs(NamedTuple):
    """A batch as the current round sees it."""

    inputs: Tensor  # what the weak learner reads, or else the finite class's tests
    logits: np.ndarray
    functions: np.ndarray
    scores: np.ndarray


class StreamHead(Head, tag="stream"):
    """The state of a stream. It stays on the CPU, and its size is fixed by the first rows.

    Without a learner a finite class's functions are constraints of APCAL's own. That is Algorithm 3
    with Algorithm 4's weights merged into APCAL's, and it lets each outweigh an anchor by itself.
    """

    game: OnlineGame

    def __init__(
        self,
        settings: Settings,
        learner: WeakLearner | None,
        basis: Basis | None,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.settings, self.learner, self.basis = settings, learner, basis
        self.generator, self.started = generator, False
        self.losses = [0.0, 0.0]  # the summed log-loss of the predictions and of the base model
        self.class_totals = torch.zeros(1, dtype=torch.float64)

    def read(self, view: View, *, anchored: bool = False) -> RoundInputs:
        """Until `started` is set, each call sizes a new game. ``anchored`` is for that game."""
        settings, learner, basis = self.settings, self.learner, self.basis
        inputs = with_logit(view) if settings.sees_logit else view.features
        if settings.finite and basis is not None:
            inputs = basis(inputs)
        parts = [inputs.float()] if learner is None else [_played(learner, inputs)]
        if basis is not None and not settings.finite:
            parts.append(basis((parts[0] + 1) / 2))
        if view.groups.shape[1]:
            parts.append(view.groups)
        functions = (torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]).numpy()
        if not self.started:
            self.game = self._new_game(functions.shape[1], anchored)
        logits = view.logits.numpy()
        return RoundInputs(inputs, logits, functions, self.game.scores(logits, functions))

    def forward(self, view: View) -> Tensor:
        scores = self.read(view).scores
        return torch.from_numpy(self.game.respond(scores).mean())

    def sample(self, view: View, generator: torch.Generator | None) -> Tensor:
        scores = self.read(view).scores
        return torch.from_numpy(self.game.respond(scores).sample(generator or self.generator))

    def update(
        self, rows: RoundInputs, preds: np.ndarray, target: np.ndarray, masses: np.ndarray
    ) -> None:
        """``target`` is boolean, and the masses are in double precision."""
        total, missed = float(masses.sum()), target - preds
        if not total:
            return
        residuals = missed * masses
        if self.learner is not None:  # first, since it may be the user's code and may refuse
            labels = torch.tensor(residuals, dtype=torch.float32)
            self.learner.update(rows.inputs, labels)
            if self.settings.finite:
                self.class_totals = self.class_totals + labels @ rows.inputs
        self.game.update(rows.scores, rows.functions, preds, residuals, total)
        base = np.logaddexp(0, np.where(target, -rows.logits, rows.logits))
        self.losses[0] -= float(masses @ np.log(np.maximum(1 - np.abs(missed), _CLIP)))
        self.losses[1] += float(masses @ np.minimum(base, -math.log(_CLIP)))

    def errors(self, *, based: bool) -> dict[str, float]:
        if not (self.started and self.game.schedule.rows):
            return {"rows": 0}
        rows = self.game.schedule.rows
        weak, tests, thresholds = torch.from_numpy(self.game.totals).split(self.game.apcal.sizes)
        if self.settings.finite:
            tests = torch.cat([tests, self.class_totals])
        totals = {
            "threshold_calibration_error": thresholds,
            "multiaccuracy_error": tests,
            "weak_learner_error": weak,
        }
        errors = {name: float(own.abs().max()) / rows for name, own in totals.items() if len(own)}
        losses = zip(("log_loss", "base_log_loss")[: 1 + based], self.losses, strict=False)
        count = int(rows) if rows.is_integer() else rows
        return {"rows": count, **errors, **{name: loss / rows for name, loss in losses}}

    def _new_game(self, functions: int, anchored: bool) -> OnlineGame:
        settings, learners = self.settings, int(self.learner is not None)
        tests, schedule = functions - learners, Schedule(settings.horizon)
        anchor = float(anchored) if settings.anchor is None else settings.anchor
        if not settings.calibrates:
            ends = uniform_grid(1)
            apcal = APCAL(ends, learners=learners, tests=tests, thresholds=ends[:0])
            return OnlineGame(apcal, schedule)
        if settings.horizon is not None and not anchor:
            return paper_game(settings.horizon, settings.grid_size, learners=learners, tests=tests)
        grid = logit_grid(settings.grid_size or _GRID_SIZE)
        each = min(_TESTS_PRIOR / max(tests, 1), _LARGEST_TEST_PRIOR)
        priors = [_LEARNER_PRIOR] * learners + [each] * tests
        priors += [_THRESHOLDS_PRIOR / len(grid)] * len(grid)
        prior = torch.tensor(priors, dtype=torch.float64)
        apcal = APCAL(grid, anchor=anchor, prior=prior, learners=learners, tests=tests)
        return OnlineGame(apcal, schedule)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        return self

    def _state(self) -> dict[str, Any]:
        return {
            "settings": asdict(self.settings),
            "learner": self.learner,
            "basis": self.basis,
            "generator": self.generator.get_state(),
            "game": self.game.state() if self.started else None,
            "losses": self.losses,
            "class_totals": self.class_totals,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        generator = torch.Generator().set_state(state["generator"])
        head = cls(Settings(**state["settings"]), state["learner"], state["basis"], generator)
        head.losses, head.class_totals = state["losses"], state["class_totals"]
        if state["game"] is not None:
            head.game, head.started = OnlineGame.restore(state["game"]), True
        return head


def _played(learner: WeakLearner, inputs: Tensor) -> Tensor:
    name = "the weak learner's output"
    values = checks.flatten(checks.convert(learner(inputs), name), name).detach().float()
    checks.same_length(**{"features": inputs, name: values})
    return checks.within(values, name, -1, 1)[:, None]
