"""`OmniModule`: Lightning's loop as the neural oracle's optimiser."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Self

import torch
from lightning import Callback, LightningModule
from lightning.pytorch.trainer.states import TrainerFn
from lightning.pytorch.utilities import CombinedLoader
from torch import Tensor, nn

from omnitorch._core import seeded, together
from omnitorch._data import Batch, View, map_tensors, read_batches, split_batch
from omnitorch._lightning.callback import APCALCallback, log_figures
from omnitorch._lightning.datamodule import USAGE, OmniDataModule, OpaqueBatch
from omnitorch._lightning.fit_state import FitState, ranks_of
from omnitorch._lightning.loader_figures import LoaderFigures, base_probs, unpadded_rows
from omnitorch._lightning.rounding import keep_float64_off_device, warn_of_rounding
from omnitorch._oracles import NeuralOracle
from omnitorch._predictor import ModelAdapter, Predictor, in_chunks, read_rows, score_batch
from omnitorch.typing import (
    ArrayLike,
    Classes,
    Features,
    Groups,
    Hypotheses,
    Ids,
    Inputs,
    Losses,
    Model,
    Output,
    Task,
)

_StepBatch = Inputs | OpaqueBatch
_NEEDS_DATAMODULE = f"an OmniModule takes its rows from an OmniDataModule: write {USAGE}"


class OmniModule(LightningModule):
    """`omnitorch.fit` as a LightningModule. Train it on an `OmniDataModule`, and read `predictor`.

    The base model is no submodule, so the Trainer neither trains, casts nor saves it.

    Args:
        model, task, classes, output, hypotheses, features, groups, losses, seed: As in `fit`.
        weights, scores, ids: As in `fit`. Give them here or to the data module.

    Raises:
        ValueError: An option has none of its allowed values.
        TypeError: The Trainer is given other data than an `OmniDataModule`.

    Example:
        >>> import lightning as L, omnitorch as ot
        >>> x = torch.linspace(-2, 2, 400)[:, None]
        >>> module = ot.OmniModule(lambda x: x[:, 0], hypotheses=ot.hypotheses.Stumps())
        >>> trainer = L.Trainer(max_epochs=2, callbacks=[ot.APCALCallback()], barebones=True)
        >>> trainer.fit(module, datamodule=ot.OmniDataModule((x, x[:, 0] > 1)))
        >>> (module.predictor(torch.tensor([[0.5], [1.5]])) > 0.5).tolist()
        [False, True]
    """

    def __init__(
        self,
        model: Model | None = None,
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
        super().__init__()
        self._fit_state = FitState(
            task, classes, output, hypotheses, features, groups, losses, seed
        )
        self._base = (model,)  # in a tuple, so that it is not registered
        self._fit_state.adapter(model)  # checks the arguments now
        self._given = {"weights": weights, "scores": scores, "ids": ids}
        # An exact oracle trains nothing, but without an optimiser step nothing is checkpointed.
        self.networks: nn.Module = nn.ParameterList([torch.zeros(())])
        self._steps = 1
        self._batches: Tensor | None = None
        self._unfinished = False
        self._validation: list[list[tuple[View, Tensor, Tensor]]] = []
        self._loader_figures: list[LoaderFigures] = []

    @property
    def predictor(self) -> Predictor:
        """The predictor as of the last epoch, or the checkpoint's. Later epochs leave it alone."""
        if self._fit_state.predictor is None:
            raise RuntimeError(f"there is no predictor before a fit: run {USAGE}")
        return self._fit_state.predictor

    def forward(self, x: Inputs | None = None, scores: ArrayLike | None = None) -> Tensor:
        """The predictor's probabilities. Before any fit, the base model's.

        Args:
            x, scores: As in `Predictor.forward`.

        Returns:
            (N,) or (N, k) float32 probabilities.

        Raises:
            ValueError: As in `Predictor.forward`.
        """
        with self._in_float32():
            adapter = self._adapter()
            return self._predict(adapter(*adapter.inputs_of(x, scores)))

    def configure_callbacks(self) -> list[Callback]:
        given = any(isinstance(c, APCALCallback) for c in getattr(self.trainer, "callbacks", ()))
        return [] if given or self.trainer.state.fn != TrainerFn.FITTING else [APCALCallback()]

    def setup(self, stage: str) -> None:
        state, trainer = self._fit_state, self.trainer
        state.release_rows()
        keep_float64_off_device(self)
        if stage != TrainerFn.FITTING:
            return
        data = getattr(trainer, "datamodule", None)
        if not isinstance(data, OmniDataModule):
            raise TypeError(_NEEDS_DATAMODULE)
        adapter, ranks, device = state.adapter(*self._base), ranks_of(trainer), self.device
        if device.type != "cpu":
            adapter.to(device)  # this moves a copy of the base model
        read = read_rows(adapter, **data._fitted_on(), seed=state.seed, ranks=ranks)
        warn_of_rounding(read.view.features, device)
        read = read.to(device)
        self._validation = []
        for arguments in data._validated_on() if trainer.limit_val_batches else ():
            with torch.no_grad(), seeded(state.seed):
                targets = adapter.target_reader()
                stream = read_batches(**arguments, targets=targets, ranks=ranks)
                with together(ranks):
                    self._validation.append([score_batch(adapter, b, targets) for _, b in stream])
        conditions = state.conditions_of(read, ranks)
        game = state.new_game(read, ranks, go_on=conditions == state.conditions)
        state.game, state.conditions = game, conditions
        state.publish(game, adapter)
        self._batches, self._unfinished = None, False
        if game.neural:
            self.networks, self._steps = game.neural.networks.train(), game.neural.training.steps

    def teardown(self, stage: str) -> None:
        self._fit_state.release_rows()
        self._validation, self._batches = [], None

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if not self._neural:
            return torch.optim.SGD(self.parameters(), lr=0.0)
        if self.trainer.gradient_clip_val:  # which mixed precision refuses for a fused optimiser
            return torch.optim.Adam(p for p in self.parameters() if p.requires_grad)
        return self._neural.optimizer()

    def training_step(self, batch: OpaqueBatch, batch_idx: int) -> Tensor:
        if not isinstance(batch, OpaqueBatch):
            raise TypeError(_NEEDS_DATAMODULE)
        game = self._fit_state.game
        self._unfinished, neural = True, game and game.neural_due
        if not neural:  # DDP wants a gradient for every parameter all the same
            return 0 * torch.stack([own.sum() for own in self.parameters()]).sum()
        if self._batches is None:
            self._batches = neural.batches()
        # Under a batch limit the schedule is shortened, so that the rate still falls to 0.
        position = batch_idx * self._steps // int(self.trainer.num_training_batches)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = neural.learning_rate(position)
        with self._in_float32(gradients=True):
            return neural.loss(self._batches[batch_idx % self._steps], batch_idx)

    def _finish_epoch(self, *, whole: bool) -> None:
        """End the oracle's call. One that was cut short stays open for a resumed run to finish."""
        state = self._fit_state
        if self._unfinished and state.game is not None:
            game = state.game if whole else state.copy_of_game()
            game.finish_epoch()
            state.publish(game, self.predictor.viewer)
            if whole:
                self.trainer.optimizers[0].state.clear()
            self._batches, self._unfinished = None, False

    def on_validation_epoch_start(self) -> None:
        fitting = self.trainer.state.fn == TrainerFn.FITTING
        self._start_figures(self._validation if fitting else self.trainer.val_dataloaders)

    def on_test_epoch_start(self) -> None:
        self._start_figures(self.trainer.test_dataloaders)

    def validation_step(self, batch: _StepBatch, batch_idx: int, dataloader_idx: int = 0) -> None:
        if self.trainer.state.fn != TrainerFn.FITTING:
            self.test_step(batch, batch_idx, dataloader_idx)
        elif batch_idx == 0:
            with self._in_float32():
                for sums, parts in zip(self._loader_figures, self._validation, strict=False):
                    for view, target, weights in parts:
                        sums.add(self._predict(view), view, target, weights)

    def test_step(self, batch: _StepBatch, batch_idx: int, dataloader_idx: int = 0) -> None:
        opened = self._open(batch, labelled=True)
        if opened is None:
            return
        with self._in_float32():
            adapter = self._adapter()
            view, target, weights = score_batch(adapter, opened, adapter.target_reader())
            self._loader_figures[dataloader_idx].add(self._predict(view), view, target, weights)

    def predict_step(
        self, batch: _StepBatch, batch_idx: int = 0, dataloader_idx: int = 0
    ) -> Tensor:
        opened = self._open(batch, labelled=False)
        return torch.zeros(0) if opened is None else self.forward(opened.x, opened.scores)

    def on_validation_epoch_end(self) -> None:
        self._log_figures("val")

    def on_test_epoch_end(self) -> None:
        self._log_figures("test")

    # The state_dict holds everything, since it alone returns from spawned processes and is all
    # that a weights-only checkpoint has.
    def get_extra_state(self) -> dict[str, Any]:
        return self._fit_state.state_dict()

    def set_extra_state(self, state: dict[str, Any] | None) -> None:
        self._fit_state.load_state_dict(state, *self._base)
        if self._fit_state.predictor is not None and self.device.type != "cpu":
            self._fit_state.predictor.to(self.device)

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> nn.modules.module._IncompatibleKeys:
        """Works without the rows, from which the networks would take their shape."""
        self.set_extra_state(state_dict.get("_extra_state"))
        return nn.modules.module._IncompatibleKeys([], [])

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """The same inside another module. The extra state has the networks' weights."""
        for key in [key for key in state_dict if key.startswith(f"{prefix}networks.")]:
            del state_dict[key]
        super()._load_from_state_dict(state_dict, prefix, *others)
        state_dict.update(self.networks.state_dict(prefix=f"{prefix}networks.", keep_vars=True))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        if self._fit_state.predictor is not None:
            self._fit_state.predictor._apply(fn)
        return super()._apply(fn, recurse)

    @property
    def _neural(self) -> NeuralOracle | None:
        return None if self._fit_state.game is None else self._fit_state.game.neural

    def _adapter(self) -> ModelAdapter:
        predictor = self._fit_state.predictor
        return self._fit_state.adapter(*self._base) if predictor is None else predictor.viewer

    def _predict(self, view: View) -> Tensor:
        if self._fit_state.predictor is None:
            return base_probs(view, self._fit_state.task)
        head = self._fit_state.predictor.head
        return in_chunks(head, view, head)

    def _open(self, batch: Any, *, labelled: bool) -> Batch | None:
        if isinstance(batch, OpaqueBatch):
            return batch.batch
        opened = split_batch(batch, self._adapter().target_reader(), labelled=labelled)
        if self.dtype == torch.float32:
            return opened
        # The Trainer has cast the batch, but not the base model or the user's callables.
        x = map_tensors(lambda t: t.float() if t.dtype == self.dtype else t, opened.x)
        return opened._replace(x=x)

    @contextmanager
    def _in_float32(self, *, gradients: bool = False) -> Iterator[None]:
        """Leave the Trainer's precision: grids and sums do not survive 16 bits."""
        default = torch.get_default_dtype()
        torch.set_default_dtype(torch.float32)
        try:
            with torch.set_grad_enabled(gradients), torch.autocast(self.device.type, enabled=False):
                yield
        finally:
            torch.set_default_dtype(default)

    def _start_figures(self, loaders: Any) -> None:
        if self.trainer.state.fn != TrainerFn.FITTING:
            loaders = CombinedLoader(loaders, "sequential").flattened
        shared = self._adapter(), self._fit_state.losses, ranks_of(self.trainer)
        self._loader_figures = [LoaderFigures(*shared, unpadded_rows(one)) for one in loaders]

    def _log_figures(self, stage: str) -> None:
        loaders, self._loader_figures = self._loader_figures, []
        for index, sums in enumerate(loaders):
            suffix = f"/dataloader_idx_{index}" if len(loaders) > 1 else ""
            log_figures(self, {f"{stage}_{k}{suffix}": v for k, v in sums.figures().items()})
