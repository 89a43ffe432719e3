"""The game against a model that is still training."""

import inspect
import warnings
from contextlib import nullcontext
from typing import Any

import torch
from lightning import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn

from omnitorch._core import seeded, together
from omnitorch._data import Prepare, Rows, read_batches
from omnitorch._fit import AnchoredGame
from omnitorch._lightning.datamodule import OmniDataModule, has_loader, repeatable
from omnitorch._lightning.fit_state import FitState, ranks_of
from omnitorch._predictor import ModelAdapter, evaluating, fingerprint, read_rows

_CLOSING_EPOCHS = 12


class CallbackFit:
    """Only `play_epoch` moves the game on, so it does not depend on when validation runs.

    Attributes:
        stale: Whether a training step has been taken since the rows were read.
        resumed: Whether the game is a checkpoint's, and has not met the rows yet.
        closed: Whether `close` has run in this fit.
        level: Whether the game itself, not only a copy, has met the predictor's weights.
    """

    def __init__(self, match: FitState, data: Any, weights: Any, scores: Any) -> None:
        self.match, self.data, self.given = match, repeatable(data), (weights, scores)
        self.stale, self.resumed, self.closed, self.level = True, False, False, False
        self._arguments: dict[str, Any] = {}

    def setup(self, trainer: Trainer, module: LightningModule) -> None:
        """Find the rows, and refuse what can be seen to be wrong before any time is spent."""
        if not is_overridden("forward", module):
            raise TypeError(
                f"APCALCallback scores rows by calling the module, but {type(module).__name__} "
                "has no forward method"
            )
        self.match.viewer(module)
        self.match.rest()
        self.stale, self.resumed, self.closed, self.level = True, False, False, False
        data, (weights, scores) = self.data, self.given
        if isinstance(data, OmniDataModule):
            weights = data._given["weights"] if weights is None else weights
            scores = data._given["scores"] if scores is None else scores
            data = data._data
        with isolate_rng(), seeded(self.match.seed):
            if isinstance(data, LightningDataModule):
                data = _held_out_loader(data, trainer)
            self._arguments = {"data": data, "weights": weights, "scores": scores}

    def check_first_batch(self, trainer: Trainer) -> None:
        ranks = ranks_of(trainer)
        with isolate_rng(), seeded(self.match.seed):
            stream = read_batches(**self._arguments, ranks=ranks, prepare=_transfer(trainer))
            with together(ranks):
                next(stream, None)

    def play_epoch(self, trainer: Trainer) -> None:
        viewer, game = self._rebased(trainer, aside=False)
        game.play_epoch()
        self.match.publish(game, viewer)

    def catch_up(self, trainer: Trainer) -> None:
        """Publish a predictor for the current weights."""
        if self.stale:
            viewer, game = self._rebased(trainer, aside=True)
            self.match.publish(game, viewer)

    def close(self, trainer: Trainer) -> None:
        """Play on against the final weights for as long as that helps."""
        match = self.match
        if self.changed(trainer) or not self.level or match.predictor is None:
            viewer, game = self._rebased(trainer, aside=True)
            game.play_epoch()
        elif match.game is None:  # resumed with no epoch left
            viewer, game = self._rebased(trainer, aside=True, moved=False)
        else:
            viewer, game = match.predictor.viewer, match.aside()
        for _ in range(_CLOSING_EPOCHS):
            if game.finished:
                break
            game.play_epoch()
        self.match.publish(game, viewer)
        self.closed = True

    def changed(self, trainer: Trainer) -> bool:
        """Whether the weights differ from the predictor's, on any rank."""
        predictor = self.match.predictor
        fitted = predictor.viewer.settled["fingerprints"]["model"] if predictor is not None else ""
        differs = fingerprint(_model(trainer)) != fitted
        return bool(ranks_of(trainer).sum(torch.tensor(int(differs))))

    def _rebased(
        self, trainer: Trainer, *, aside: bool, moved: bool = True
    ) -> tuple[ModelAdapter, AnchoredGame]:
        match, ranks = self.match, ranks_of(trainer)
        viewer, rows = self._read(trainer)
        terms = match.terms_of(rows, ranks)
        go_on = terms == match.terms
        if self.resumed and match.terms:
            match.require(match.terms, terms)
        elif match.game is not None and not go_on:
            warnings.warn(
                "APCALCallback's data gave other rows, or another order, than the last time, so "
                "its game starts again; a Dataset or a pair (x, y) keeps its order",
                stacklevel=2,
            )
        if match.game is None or not go_on:
            game = match.seated(rows, ranks, go_on=go_on)
        else:
            game = match.aside() if aside else match.game
        if go_on and moved:
            game.rebase(rows)
        if not aside:
            match.game, match.terms, self.resumed = game, terms, False
        self.stale, self.level = False, not (aside and moved)
        return viewer, game

    def _read(self, trainer: Trainer) -> tuple[ModelAdapter, Rows]:
        viewer = self.match.viewer(_model(trainer))
        # Without autocast, as the predictor will call the model; but a model whose weights were
        # cast may rely on the default dtype that goes with them.
        cast = str(trainer.precision).endswith("-true")
        with isolate_rng(), trainer.precision_plugin.forward_context() if cast else nullcontext():
            options = {"seed": self.match.seed, "ranks": ranks_of(trainer), **self._arguments}
            rows = read_rows(viewer, **options, prepare=_transfer(trainer))
        return viewer, rows.to(trainer.lightning_module.device)


def _model(trainer: Trainer) -> nn.Module:
    """The user's module as the first rank has it, which is what a checkpoint holds.

    Running statistics differ between ranks. The other ranks get a twin that shares the module's
    parameters and has the first rank's buffers, so that the module itself stays as it is.
    """
    module, ranks = trainer.lightning_module, ranks_of(trainer)
    own = list(module.buffers())
    first = ranks.first(lambda: own)
    if ranks.index == 0 or not own or any(map(_is_compiled, module.modules())):
        return module
    buffers = {id(old): new.to(old.device) for old, new in zip(own, first, strict=True)}

    def twin(layer: Any) -> nn.Module:
        made = object.__new__(type(layer))
        vars(made).update(
            vars(layer),
            _buffers={name: buffers.get(id(old)) for name, old in layer._buffers.items()},
            _modules={k: v if v is None else twin(v) for k, v in layer._modules.items()},
        )
        vars(made).pop("forward", None)  # DDP leaves the original's bound method there
        return made

    return twin(module)


def _is_compiled(layer: nn.Module) -> bool:
    """Whether calling this layer's twin would run the original."""
    forward = getattr(layer.forward, "__func__", None)
    replaced = forward is not inspect.getattr_static(type(layer), "forward")
    return replaced or getattr(layer, "_compiled_call_impl", None) is not None


def _transfer(trainer: Trainer) -> Prepare | None:
    """The user's own batch hooks, if there are any, run as they would be in a validation."""
    module, data = trainer.lightning_module, getattr(trainer, "datamodule", None)
    names = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
    owners = [data if data and is_overridden(name, data) else module for name in names]
    if not any(map(is_overridden, names, owners)):
        return None

    def prepare(batch: Any) -> Any:
        stage, trainer.validating = trainer.state.stage, True
        try:
            with evaluating(module):
                batch = trainer.precision_plugin.convert_input(batch)
                batch = owners[0].on_before_batch_transfer(batch, 0)
                return trainer.strategy.batch_to_device(batch, module.device)
        finally:
            trainer.state.stage = stage

    return prepare


def _held_out_loader(data: LightningDataModule, trainer: Trainer) -> Any:
    trained_on = data is getattr(trainer, "datamodule", None)
    if not trained_on:
        data.trainer = trainer
        if trainer.local_rank == 0:
            data.prepare_data()
        trainer.strategy.barrier()
        data.setup("fit")
    if has_loader(data, "val"):
        return data.val_dataloader()
    if trained_on:
        raise ValueError(
            "APCALCallback needs rows that the model is not trained on, but this "
            "LightningDataModule has no val_dataloader"
        )
    return data.train_dataloader()
