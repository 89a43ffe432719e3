"""`APCALCallback`: the game's moves at the end of each epoch."""

from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.trainer.states import TrainerFn

from omnitorch._lightning.callback_fit import CallbackFit
from omnitorch._lightning.fit_state import FitState, fit_state_of
from omnitorch._predictor import Predictor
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
            prog_bar=name == "heldout_log_loss",
            logger=None if logger else False,
            reduce_fx="max",
            sync_dist=True,
            batch_size=1,
            add_dataloader_idx=False,
        )


class APCALCallback(Callback):
    """Takes the Frank-Wolfe step and plays the APCAL rounds at the end of each epoch.

    It logs ``heldout_log_loss``, ``heldout_calibration_error`` and ``heldout_multiaccuracy_error``,
    which EarlyStopping and ModelCheckpoint can monitor.

    With an `OmniModule` it takes no arguments. Beside a LightningModule of your own it needs
    ``data``, plays against that module's current weights, and leaves its training as it is. The
    other arguments are those of `omnitorch.fit`.

    Args:
        data: Rows that the module is not trained on: what `omnitorch.fit` takes, or a
            LightningDataModule, whose validation loader is read if it has one.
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
    ) -> None:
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
    def predictor(self) -> Predictor:
        """The predictor as of the last epoch. After the fit, that for the final weights."""
        if self._fit_state.predictor is None:
            raise RuntimeError(
                "there is no predictor before an epoch has ended in this process; after a fit in "
                "spawned processes, restore it with trainer.validate(module, ckpt_path=...)"
            )
        return self._fit_state.predictor

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._module = pl_module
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
            log_figures(pl_module, self._fit_state.figures, logger=False)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.catch_up(trainer)
        else:
            self._module._finish_epoch(whole=False)
            endless = trainer.max_epochs in _NO_LIMIT and trainer.max_steps == -1
            if endless and self._fit_state.finished:
                trainer.should_stop = True
        log_figures(pl_module, self._fit_state.figures)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.close(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._fit is not None:
            self._fit.finish(trainer)

    def state_dict(self) -> dict[str, Any]:
        return {} if self._fit is None else self._fit.state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self._fit is not None:
            self._fit.load_state_dict(state_dict, self._module)
