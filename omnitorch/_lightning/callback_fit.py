"""The game against a model that is still training."""

import copy
import warnings
from contextlib import nullcontext
from enum import Enum, auto
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng

from omnitorch._core import can_hold, seeded, together
from omnitorch._data import Rows, read_batches, training_ids
from omnitorch._fit import AnchoredGame
from omnitorch._lightning.datamodule import OmniDataModule, repeatable
from omnitorch._lightning.fit_state import FitState, ranks_of
from omnitorch._lightning.namespaces import DATA_MODULES, overrides
from omnitorch._lightning.saved_weights import weights_of
from omnitorch._lightning.their_run import batch_hooks, first_ranks_module, held_out_loader
from omnitorch._predictor import ModelAdapter, fingerprint, read_rows

_CLOSING_EPOCHS = 12


class Phase(Enum):
    """How the published predictor stands to the module's training."""

    BEHIND = auto()
    """The rows have not been read since the last training step."""
    CURRENT = auto()
    CLOSED = auto()
    """The closing epochs have been played."""


class Rebased(Enum):
    """What has been rebased on the weights that the predictor was made for."""

    GAME = auto()
    COPY = auto()
    """At most a copy of the game."""


class CallbackFit:
    """Only `play_epoch` moves the game on, so it does not depend on when validation runs."""

    def __init__(self, state: FitState, data: Any, given: dict[str, Any]) -> None:
        self.state, self.data, self.given = state, repeatable(data), given
        self._arguments: dict[str, Any] = {}
        self._reset()

    def _reset(self) -> None:
        self._phase, self._rebased = Phase.BEHIND, Rebased.COPY
        # A checkpoint's conditions, which the rows must meet until the next epoch is played.
        self._required: dict[str, Any] = {}

    def setup(self, trainer: Trainer, module: LightningModule) -> None:
        """Find the rows, and refuse what can be seen to be wrong before any time is spent."""
        if not overrides(module, "forward"):
            raise TypeError(
                f"APCALCallback scores rows by calling the module, but {type(module).__name__} "
                "has no forward method"
            )
        self.state.release_rows()
        self._reset()
        data, given = self.data, self.given
        if isinstance(data, OmniDataModule):
            given = {name: data._given[name] if own is None else own for name, own in given.items()}
            data = data._data
        with isolate_rng(), seeded(self.state.seed):
            if isinstance(data, DATA_MODULES):
                if given["ids"] is None:
                    given = {**given, "ids": training_ids(data)}
                data = held_out_loader(data, trainer)
            self._arguments = {"data": data, **given}

    def check_first_batch(self, trainer: Trainer) -> None:
        ranks = ranks_of(trainer)
        with isolate_rng(), seeded(self.state.seed):
            targets = self.state.adapter(trainer.lightning_module).target_reader(learns=True)
            options = {"targets": targets, "ranks": ranks, **self._arguments}
            stream = read_batches(**options, prepare=batch_hooks(trainer))
            with together(ranks):
                next(stream, None)

    def note_training_step(self) -> None:
        self._phase = Phase.BEHIND

    def play_epoch(self, trainer: Trainer) -> None:
        adapter, game = self._rebase(trainer, on_copy=False)
        game.play_epoch()
        self.state.publish(game, adapter)

    def catch_up(self, trainer: Trainer) -> None:
        """Publish a predictor for the current weights."""
        if self._phase is Phase.BEHIND:
            adapter, game = self._rebase(trainer, on_copy=True)
            self.state.publish(game, adapter)

    def close(self, trainer: Trainer) -> None:
        """Play on against the final weights for as long as that helps."""
        state = self.state
        if (
            self._weights_changed(trainer)
            or self._rebased is Rebased.COPY
            or state.predictor is None
        ):
            adapter, game = self._rebase(trainer, on_copy=True)
            game.play_epoch()
        elif state.game is None:  # resumed with no epoch left
            adapter, game = self._rebase(trainer, on_copy=True, moved=False)
        else:
            adapter, game = state.predictor.viewer, state.copy_of_game()
        for _ in range(_CLOSING_EPOCHS):
            if game.finished:
                break
            game.play_epoch()
        self.state.publish(game, adapter)
        self._phase = Phase.CLOSED

    def finish(self, trainer: Trainer) -> None:
        # Weight averaging may act after on_train_end, and a resumed run may never get there.
        if self._weights_changed(trainer) or self._phase is not Phase.CLOSED:
            self.close(trainer)
        self.state.release_rows()

    def state_dict(self) -> dict[str, Any]:
        return {**self.state.state_dict(), "level": self._rebased is Rebased.GAME}

    def state_for(self, checkpoint: dict[str, Any], trainer: Trainer) -> dict[str, Any] | None:
        """A state whose predictor belongs to the checkpoint's weights, unless this one's does."""
        if not self._arguments or not trainer.global_step or trainer.interrupted:
            return None
        with weights_of(checkpoint, trainer):
            if not self._weights_changed(trainer):
                return None
            twin = copy.copy(self)  # so that the fit does not depend on when checkpoints are saved
            twin.state, twin._phase = copy.copy(self.state), Phase.BEHIND
            twin.catch_up(trainer)
        return twin.state_dict()

    def check_restored(self, trainer: Trainer) -> None:
        if self.state.predictor is not None and self._weights_changed(trainer):
            warnings.warn(
                "the predictor in this checkpoint was fitted for other weights than the module now "
                "has: resume the fit from it to get one for these",
                stacklevel=2,
            )

    def load_state_dict(self, saved: dict[str, Any], module: LightningModule) -> None:
        self.state.release_rows()
        # A resumed fit goes on with other weights than an averaged checkpoint's.
        self.state.load_state_dict(saved, module, check_model=False)
        self._required = self.state.conditions
        self._rebased = Rebased.GAME if saved["level"] else Rebased.COPY

    def _weights_changed(self, trainer: Trainer) -> bool:
        """Whether the weights differ from the predictor's, on any rank."""
        predictor = self.state.predictor
        settled = None if predictor is None else predictor.viewer.settled
        fitted = "" if settled is None else settled.fingerprints["model"]
        differs = fingerprint(first_ranks_module(trainer)) != fitted
        return bool(ranks_of(trainer).sum(torch.tensor(int(differs))))

    def _rebase(
        self, trainer: Trainer, *, on_copy: bool, moved: bool = True
    ) -> tuple[ModelAdapter, AnchoredGame]:
        state, ranks = self.state, ranks_of(trainer)
        adapter, rows = self._read(trainer)
        conditions = state.conditions_of(rows, ranks)
        go_on = conditions == state.conditions
        if self._required:
            state.check_conditions(self._required, conditions)
        elif state.game is not None and not go_on:
            warnings.warn(
                "APCALCallback's data gave other rows, or another order, than the last time, so "
                "its game starts again; a Dataset or a pair (x, y) keeps its order",
                stacklevel=2,
            )
        if state.game is None or not go_on:
            game = state.new_game(rows, ranks, go_on=go_on)
        else:
            game = state.copy_of_game() if on_copy else state.game
        if go_on and moved:
            game.rebase(rows)
        if not on_copy:
            state.game, state.conditions, self._required = game, conditions, {}
        self._phase = Phase.CURRENT
        self._rebased = Rebased.COPY if on_copy and moved else Rebased.GAME
        return adapter, game

    def _read(self, trainer: Trainer) -> tuple[ModelAdapter, Rows]:
        adapter = self.state.adapter(first_ranks_module(trainer))
        # Without autocast, as the predictor will call the model; but a model whose weights were
        # cast may rely on the default dtype that goes with them.
        cast = str(trainer.precision).endswith("-true")
        with isolate_rng(), trainer.precision_plugin.forward_context() if cast else nullcontext():
            options = {"seed": self.state.seed, "ranks": ranks_of(trainer), **self._arguments}
            rows = read_rows(adapter, **options, prepare=batch_hooks(trainer))
        # Not the module's device: by the end of a fit the module is back on the CPU.
        device = trainer.strategy.root_device
        return adapter, rows.to(device) if can_hold(device, rows.view) else rows
