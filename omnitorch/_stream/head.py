"""Online omniprediction (Algorithm 3): APCAL and a weak learner, each feeding the other."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, astuple, dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch._data import View, with_logit
from omnitorch._game import Basis, OnlineGame, WeakLearner
from omnitorch._predictor import Head

_CLIP = 1e-4


@dataclass(frozen=True)
class Settings:
    """What a stream was made with. The fields are part of the file format."""

    anchor: float | None = None
    horizon: int | None = None
    grid_size: int | None = None
    finite: bool = False
    """Whether the features are the values of a finite class."""
    sees_logit: bool = False
    calibrates: bool = True
    """Whether the game has thresholds. Only a record: the forecaster's class makes the game."""


@dataclass
class LogLosses:
    """Weighted sums over the rows so far."""

    predictions: float = 0.0
    base_model: float = 0.0


class RoundInputs(NamedTuple):
    """A batch as the current weak learner leaves it for APCAL."""

    inputs: Tensor  # what the weak learner reads, or else the finite class's tests
    logits: np.ndarray
    functions: np.ndarray  # the weak learner's values, if there is one, and then the tests'


class Round(NamedTuple):
    """A batch, the game that answers it, and its scores under that game's current weights."""

    rows: RoundInputs
    game: OnlineGame
    scores: np.ndarray


class StreamHead(Head, tag="stream"):
    """The state of a stream. It stays on the CPU.

    The first rows fix the number of tests, so ``game`` is None until `start`.

    Without a learner a finite class's functions are constraints of APCAL's own. That is Algorithm 3
    with Algorithm 4's weights merged into APCAL's, and it lets each outweigh an anchor by itself.
    """

    def __init__(
        self,
        settings: Settings,
        learner: WeakLearner | None,
        basis: Basis | None,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.settings, self.learner, self.basis = settings, learner, basis
        self.generator = generator
        self.game: OnlineGame | None = None
        self.log_losses = LogLosses()
        self.class_totals = torch.zeros(1, dtype=torch.float64)

    def start(self, game: OnlineGame) -> None:
        self.game = game

    def read(self, view: View) -> RoundInputs:
        """Evaluate the weak learner's q and the tests on a batch. It changes no state."""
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
        return RoundInputs(inputs, view.logits.numpy(), functions)

    def update(
        self, current: Round, preds: np.ndarray, target: np.ndarray, masses: np.ndarray
    ) -> None:
        """Send the residuals to both players. ``target`` is boolean, and the masses are doubles."""
        rows, game, scores = current
        total, missed = float(masses.sum()), target - preds
        if not total:
            return
        residuals = missed * masses
        if self.learner is not None:  # first, since it may be the user's code and may refuse
            labels = torch.tensor(residuals, dtype=torch.float32)
            self.learner.update(rows.inputs, labels)
            if self.settings.finite:
                self.class_totals = self.class_totals + labels @ rows.inputs
        game.update(scores, rows.functions, preds, residuals, total)
        base = np.logaddexp(0, np.where(target, -rows.logits, rows.logits))
        likelihoods = np.maximum(1 - np.abs(missed), _CLIP)
        self.log_losses.predictions -= float(masses @ np.log(likelihoods))
        self.log_losses.base_model += float(masses @ np.minimum(base, -math.log(_CLIP)))

    def errors(self, *, has_base_model: bool) -> dict[str, float]:
        if self.game is None or not self.game.schedule.rows:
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
        errors["log_loss"] = self.log_losses.predictions / rows
        if has_base_model:
            errors["base_log_loss"] = self.log_losses.base_model / rows
        return {"rows": int(rows) if rows.is_integer() else rows, **errors}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return self

    def _state(self) -> dict[str, Any]:
        return {
            "settings": asdict(self.settings),
            "learner": self.learner,
            "basis": self.basis,
            "generator": self.generator.get_state(),
            "game": None if self.game is None else self.game.state(),
            "losses": astuple(self.log_losses),
            "class_totals": self.class_totals,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        generator = torch.Generator().set_state(state["generator"])
        head = cls(Settings(**state["settings"]), state["learner"], state["basis"], generator)
        head.log_losses, head.class_totals = LogLosses(*state["losses"]), state["class_totals"]
        if state["game"] is not None:
            head.start(OnlineGame.restore(state["game"]))
        return head


def _played(learner: WeakLearner, inputs: Tensor) -> Tensor:
    name = "the weak learner's output"
    values = checks.flatten(checks.convert(learner(inputs), name), name).detach().float()
    checks.same_length(**{"features": inputs, name: values})
    return checks.within(values, name, -1, 1)[:, None]
