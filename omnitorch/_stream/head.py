"""Online omniprediction (Algorithm 3): APCAL and a weak learner, each feeding the other."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import asdict, astuple, dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from omnitorch._game import Crossing, OnlineBasis, OnlineGame, SeenThresholds, WeakLearner
from omnitorch._predictor import Head
from omnitorch._stream.anchor import AnchorInputs, MovingAnchor
from omnitorch._stream.draws import Draws
from omnitorch._stream.ledger import LogLosses, Record, joined, settle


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
    drift: bool = False


class Arrays(NamedTuple):
    """A `View` on the CPU. The arrays are the stream's own, since it may keep them."""

    logits: np.ndarray
    features: np.ndarray
    groups: np.ndarray = np.zeros((0, 0), np.float32)


class Round(NamedTuple):
    """A batch, and what the players make of it now."""

    rows: Arrays
    inputs: np.ndarray  # what the weak learner reads, or else the finite class's tests
    functions: np.ndarray  # the weak learner's values, if there is one, and then the tests'
    anchor: MovingAnchor | None
    anchor_inputs: AnchorInputs | None
    game: OnlineGame
    scores: np.ndarray
    crossing: Crossing


class StreamHead(Head, tag="stream"):
    """The state of a stream. It stays on the CPU.

    The first rows fix the number of tests, so ``game`` and ``anchor`` are None until `start`.

    Without a learner a finite class's functions are constraints of APCAL's own. That is Algorithm 3
    with Algorithm 4's weights merged into APCAL's, and it lets each outweigh an anchor by itself.
    """

    def __init__(
        self,
        settings: Settings,
        learner: WeakLearner | None,
        basis: OnlineBasis | None,
        generator: torch.Generator,
    ) -> None:
        super().__init__()
        self.settings, self.learner, self.basis = settings, learner, basis
        self.draws = Draws(generator)
        self.game: OnlineGame | None = None
        self.anchor: MovingAnchor | None = None
        self.log_losses = LogLosses()
        self.class_totals = torch.zeros(1, dtype=torch.float64)
        self.unsettled: list[Record] = []
        """Small updates that APCAL will take as one round."""

    def start(self, first: Round) -> None:
        self.game, self.anchor = first.game, first.anchor

    def read(self, rows: Arrays, new_game: Callable[[int], OnlineGame]) -> Round:
        """Answer a batch. It changes no state. ``new_game`` takes the number of functions."""
        inputs = self._inputs(rows, self.basis)
        functions = self._functions(inputs, rows.groups)
        logits, anchor, anchor_inputs = rows.logits, self.anchor, None
        if self.settings.drift:
            features = rows.features
            if rows.groups.shape[1]:
                features = np.concatenate((features, rows.groups), axis=1)
            anchor = anchor or MovingAnchor.start(features.shape[1])
            if len(logits):
                anchor_inputs = anchor.read(logits, features)
                logits = anchor.logits(anchor_inputs)
        game = self.game or new_game(functions.shape[1])
        scores = game.scores(logits, functions)
        return Round(
            rows, inputs, functions, anchor, anchor_inputs, game, scores, game.respond(scores)
        )

    def _inputs(self, rows: Arrays, basis: OnlineBasis | None) -> np.ndarray:
        inputs = rows.features
        if self.settings.sees_logit:
            inputs = np.concatenate((inputs, rows.logits[:, None]), axis=1)
        if basis is not None and self.settings.finite:
            inputs = basis(torch.from_numpy(inputs)).numpy()
        return inputs

    def _functions(self, inputs: np.ndarray, groups: np.ndarray) -> np.ndarray:
        learner, basis = self.learner, self.basis
        parts = [inputs if learner is None else learner._play(inputs)[:, None]]
        if basis is not None and not self.settings.finite:
            parts.append(basis(torch.from_numpy((parts[0] + 1) / 2)).numpy())
        if groups.shape[1]:
            parts.append(groups)
        return np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]

    def update(
        self, current: Round, preds: np.ndarray, target: np.ndarray, masses: np.ndarray
    ) -> None:
        """Send the outcomes to every player. ``target`` is boolean, and the masses are doubles."""
        rows, inputs, functions, anchor, anchor_inputs, game, scores, crossing = current
        total = float(np.add.reduce(masses))
        if not total:
            return
        learner, basis, growth = self.learner, self.basis, None
        if isinstance(basis, SeenThresholds):
            growth = basis.grown(torch.from_numpy(rows.features))
            if growth.children:
                inputs = self._inputs(rows, growth.basis)
                functions = functions if learner else self._functions(inputs, rows.groups)
        if learner is not None:  # first, since it may be the user's code and may refuse
            labels = ((target - preds) * masses).astype(np.float32)
            learner._learn_from(inputs, labels)
            if self.settings.finite:
                past = self.class_totals.expand(inputs.shape[1]).clone()
                if growth is not None:
                    growth.inherit(past)
                self.class_totals = past + torch.from_numpy(labels @ inputs)
        if growth is not None:
            self.basis = growth.basis
            if learner is None:
                growth.inherit(game.totals)
        if anchor is not None and anchor_inputs is not None:
            is_late = np.count_nonzero((preds < crossing.lower) | (preds > crossing.upper))
            anchor.update(anchor_inputs, target, masses, preds if is_late else None)
        self.unsettled.append(Record(rows.logits, scores, functions, preds, target, masses))
        if growth is not None or not game.schedule.defer(total, len(self.unsettled)):
            settle(joined(self.unsettled), game, self.log_losses)
            self.unsettled.clear()

    def errors(self, *, has_base_model: bool) -> dict[str, float]:
        game, log_losses = self.game, self.log_losses
        if game is not None and self.unsettled:
            game, log_losses = copy.deepcopy(game), replace(log_losses)
            settle(joined(self.unsettled), game, log_losses)
        if game is None or not game.schedule.rows:
            return {"rows": 0}
        rows = game.schedule.rows
        weak, tests, thresholds = torch.from_numpy(game.totals).split(game.apcal.sizes)
        if self.settings.finite:
            tests = torch.cat([tests, self.class_totals])
        totals = {
            "threshold_calibration_error": thresholds,
            "multiaccuracy_error": tests,
            "weak_learner_error": weak,
        }
        errors = {name: float(own.abs().max()) / rows for name, own in totals.items() if len(own)}
        errors["log_loss"] = log_losses.predictions / rows
        if has_base_model:
            errors["base_log_loss"] = log_losses.base_model / rows
        return {"rows": int(rows) if rows.is_integer() else rows, **errors}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return self

    def _state(self) -> dict[str, Any]:
        return {
            "settings": asdict(self.settings),
            "learner": self.learner,
            "basis": self.basis,
            "generator": self.draws.generator().get_state(),
            "game": None if self.game is None else self.game.state(),
            "losses": astuple(self.log_losses),
            "class_totals": self.class_totals,
            "anchor": None if self.anchor is None else self.anchor.state(),
            "unsettled": [list(map(torch.tensor, record)) for record in self.unsettled],
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        generator = torch.Generator().set_state(state["generator"])
        head = cls(Settings(**state["settings"]), state["learner"], state["basis"], generator)
        head.log_losses, head.class_totals = LogLosses(*state["losses"]), state["class_totals"]
        if state["game"] is not None:
            head.game = OnlineGame.restore(state["game"])
        if state.get("anchor") is not None:
            head.anchor = MovingAnchor.restore(state["anchor"])
        for parts in state.get("unsettled", ()):
            head.unsettled.append(Record(*(part.numpy() for part in parts)))
        return head
