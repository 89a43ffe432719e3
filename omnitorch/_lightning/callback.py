"""`APCALCallback`: the game's moves at the end of each epoch."""

import re
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn

from omnitorch._core import first_tensor
from omnitorch._lightning.callback_fit import CallbackFit
from omnitorch._lightning.fit_state import FitState, fit_state_of
from omnitorch._lightning.namespaces import EitherCallback
from omnitorch._predictor import Predictor, callback_key
from omnitorch.typing import (
    ArrayLike,
    Classes,
    Data,
    Features,
    Groups,
    Hypotheses,
    Ids,
    Losses,
    Output,
    Task,
)

_NO_LIMIT = (None, -1, 1000)  # the Trainer turns a missing max_epochs into 1000


def log_figures(module: LightningModule, figures: dict[str, float], *, logger: bool = True) -> None:
    trainer = module.trainer
    for name, value in figures.items() if not trainer.barebones else ():
        # Every rank holds the same value. Reducing it only keeps Lightning from warning.
        module.log(
            name,
            value,
            prog_bar=name.startswith("heldout_log_loss"),
            logger=None if logger else False,
            reduce_fx="max",
            sync_dist=True,
            batch_size=1,
            add_dataloader_idx=False,
        )


class APCALCallback(EitherCallback):
    """Corrects a model at the end of each epoch, and logs how well that does.

    It logs ``heldout_log_loss``, ``heldout_calibration_error`` and ``heldout_multiaccuracy_error``,
    which EarlyStopping and ModelCheckpoint can monitor.

    With an `OmniModule` it takes no arguments. Beside a LightningModule of your own it needs
    ``data``, keeps `predictor` fitted to that module's weights, and leaves its training as it is.

    Args:
        data: Rows that the module is not trained on: what `omnitorch.fit` takes, or a
            LightningDataModule, whose validation loader is read if it has one.
        task, classes, output, hypotheses, features, groups, losses: As in `fit`.
        weights, scores, ids, seed: As in `fit`.
        name: Tells several callbacks apart, in the checkpoint and as in ``heldout_log_loss_name``.
            Of those without one, the first has none and the others are called "2", "3" and so on.

    Raises:
        TypeError: It has options but no ``data``; or the module needs ``data`` or a ``forward``
            method, and there is none.
        ValueError: ``name`` has other characters than letters, digits and underscores, or the rows
            are unusable as in `fit`.

    Example:
        >>> import lightning as L, torch, omnitorch as ot
        >>> x = torch.randn(100, 3)
        >>> callback = ot.APCALCallback(data=(x, x[:, 0] > 0))
        >>> trainer = L.Trainer(max_epochs=3, callbacks=[callback])  # then trainer.fit(yours, ...)
    """

    def __init__(
        self,
        data: Data | None = None,
        *,
        task: Task = "binary",
        classes: Classes | None = None,
        output: Output = "logits",
        hypotheses: Hypotheses | None = None,
        features: Features | None = None,
        groups: Groups | None = None,
        losses: Losses | None = None,
        weights: ArrayLike | None = None,
        scores: ArrayLike | None = None,
        ids: Ids | None = None,
        seed: int = 0,
        name: str | None = None,
    ) -> None:
        if name is not None and not (isinstance(name, str) and re.fullmatch(r"\w+", name)):
            raise ValueError(f"name must be a word such as 'trees', got {name!r}")
        self._name, self._place = name, 0
        """The place counts a Trainer's callbacks without a name from 1, once that is known."""
        self._fit_state = FitState(
            task, classes, output, hypotheses, features, groups, losses, seed
        )
        given = {"weights": weights, "scores": scores, "ids": ids}
        self._fit = None if data is None else CallbackFit(self._fit_state, data, given)
        options = (hypotheses, features, groups, losses, *given.values())
        changed = (task, output, seed) != ("binary", "logits", 0)
        if data is None and (changed or any(option is not None for option in options)):
            raise TypeError(
                "APCALCallback takes options only with data=; with an OmniModule, give them to that"
            )
        self._module: Any = None

    @property
    def state_key(self) -> str:
        # A Trainer wants distinct keys before it tells a callback of the others.
        return callback_key(self._label if self._name or self._place else f"at {id(self):#x}")

    @property
    def _label(self) -> str | None:
        return self._name or (str(self._place) if self._place > 1 else None)

    @property
    def predictor(self) -> Predictor:
        """The predictor as of the last epoch. After the fit, that for the final weights."""
        if self._fit_state.predictor is None:
            raise RuntimeError(
                "there is no predictor before an epoch has ended in this process; after a fit in "
                "spawned processes, read it from a checkpoint with ot.load(path, model=module)"
            )
        predictor = self._fit_state.predictor
        if self._fit is not None and (first := first_tensor(predictor.viewer)) is not None:
            predictor.head.to(first.device)  # the module may have moved since
        return predictor

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._module = pl_module
        ours = [own for own in getattr(trainer, "callbacks", ()) if isinstance(own, APCALCallback)]
        unnamed = [own for own in ours if own._name is None]
        self._place = unnamed.index(self) + 1 if self in unnamed else 0
        if self._name is None and self._label in {own._name for own in ours} - {None}:
            raise ValueError(f"two APCALCallbacks are called {self._label!r}: give each a name=")
        theirs = fit_state_of(pl_module)
        if theirs is not None:
            if self._fit is not None:
                raise TypeError(
                    "an OmniModule takes its rows from an OmniDataModule, so write "
                    "ot.APCALCallback() without data="
                )
            self._fit_state = theirs
        elif self._fit is None:
            raise TypeError(
                "beside a module of your own, the callback needs rows that the module is not "
                "trained on: write ot.APCALCallback(data=held_out_loader)"
            )
        elif stage == TrainerFn.FITTING:
            self._fit.setup(trainer, pl_module)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.check_first_batch(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        # The epoch ends here, not in on_train_epoch_end: validation and a checkpoint by steps come
        # before that hook, and a run resumed from such a checkpoint never calls it.
        if self._fit is None:
            if trainer.is_last_batch:
                self._module._finish_epoch(whole=True)
        elif trainer.is_last_batch:
            self._fit.play_epoch(trainer)
        else:
            self._fit.note_training_step()

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn == TrainerFn.FITTING and not trainer.sanity_checking:
            if self._fit is not None:
                self._fit.catch_up(trainer)
            log_figures(pl_module, self._figures(), logger=False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.catch_up(trainer)
        else:
            self._module._finish_epoch(whole=False)
            endless = trainer.max_epochs in _NO_LIMIT and trainer.max_steps == -1
            if endless and self._fit_state.finished:
                trainer.should_stop = True
        log_figures(pl_module, self._figures())

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.close(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.finish(trainer)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        if self._fit is not None and (state := self._fit.state_for(checkpoint, trainer)):
            checkpoint["callbacks"][self.state_key] = state

    def _figures(self) -> dict[str, float]:
        suffix = "" if self._label is None else f"_{self._label}"
        return {key + suffix: value for key, value in self._fit_state.figures.items()}

    def state_dict(self) -> dict[str, Any]:
        return {} if self._fit is None else self._fit.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._fit is not None:
            self._fit.load_state_dict(state_dict, self._module)
            if self._module.trainer.state.fn != TrainerFn.FITTING:
                self._fit.check_restored(self._module.trainer)
