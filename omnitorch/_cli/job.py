"""The job that `fit` and `demo` share: from a table, through a Trainer, to a tested predictor."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm, TQDMProgressBar
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import Tensor

from omnitorch._cli import base_network
from omnitorch._cli.figures import BeforeAndAfter, what_the_fit_found
from omnitorch._core import likelihood_for
from omnitorch._lightning import (
    OmniDataModule,
    OmniModule,
    SplitName,
    TableDataModule,
    has_finished,
    ranks_of,
)
from omnitorch._messages import TableError, note
from omnitorch.typing import Task

_SMALLEST_SPLIT = 20
_PURPOSES: dict[SplitName, str] = {
    "base": "train the base network",
    "train": "fit the predictor",
    "test": "test it",
}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Without Lightning's banners, and its advice on settings that the job chooses."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", PossibleUserWarning)
            warnings.filterwarnings("ignore", category=FutureWarning, module="lightning|torch")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


class EpochBar(TQDMProgressBar):
    """Lightning's own bars write to stdout, where the results go."""

    def __init__(self) -> None:
        super().__init__(refresh_rate=20)

    def init_train_tqdm(self) -> Tqdm:
        return Tqdm(
            desc="Training", file=sys.stderr, disable=self.is_disabled, bar_format=self.BAR_FORMAT
        )

    def init_sanity_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)

    def init_validation_tqdm(self) -> Tqdm:
        return Tqdm(disable=True)


class StopWhenFinished(Callback):
    """Ends the fit where `omnitorch.fit` would: when more oracle calls have stopped helping."""

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if has_finished(pl_module):
            trainer.should_stop = True


def _varies(y: Tensor) -> bool:
    return bool((y != y[:1]).any())


class Job(OmniDataModule):
    """The rows of the fit. Without scores, it trains a base network when the Trainer starts.

    The score, the groups and the base network are read from the table's matrix. So are the features
    if ``on_matrix``, as they were in a checkpoint of version 1.
    """

    def __init__(
        self,
        table: TableDataModule,
        *,
        seed: int,
        base_steps: int,
        stop_early: bool,
        on_matrix: bool = False,
        **options: Any,
    ) -> None:
        x, y, weights = table.split("train")
        rows = x if on_matrix else table._encoded("train")
        super().__init__((rows, y), weights=weights, ids=table.ids("train"))
        self.table, self.seed, self.on_matrix = table, seed, on_matrix
        self.options: dict[str, Any] = (
            table.options | options | ({} if on_matrix else {"features": None})
        )
        self.task: Task = self.options.get("task", "binary")
        self.training: dict[str, Any] = {"steps": base_steps, "stop_early": stop_early}
        self.network = None
        if "model" not in self.options:
            if not x.shape[1]:
                raise TableError("a base network needs a column of numbers or of common labels")
            self.network = self.options["model"] = base_network.untrained(
                x.shape[1], y.shape[1:].numel(), seed
            )
        self._check_sizes()
        self.module = OmniModule(**self.options, seed=seed)

    @property
    def has_test_rows(self) -> bool:
        _, y, weights = self.table.split("test")
        return len(y) > 0 and (weights is None or bool(weights.any()))

    def _check_sizes(self) -> None:
        outcomes = {name: self.table.split(name).y for name in _PURPOSES}
        total = sum(map(len, outcomes.values()))
        if not _varies(torch.cat(list(outcomes.values()))):
            raise TableError("the target holds a single class: every row has the same outcome")
        needed: list[SplitName] = ["train"] if self.network is None else ["base", "train"]
        for name in needed:
            y = outcomes[name]
            if len(y) < _SMALLEST_SPLIT or not _varies(y):
                positive = f", {int(y.sum()):,} of them positive" if y.ndim == 1 else ""
                raise TableError(
                    f"too few rows: {len(y):,} of {total:,} are left to {_PURPOSES[name]}"
                    f"{positive}, and it takes {_SMALLEST_SPLIT} with different outcomes; "
                    "see data.base_fraction and data.test_fraction"
                )
        uses = [f"{len(y):,} {_PURPOSES[name]}" for name, y in outcomes.items() if len(y)]
        note(f"of {total:,} rows, {', '.join(uses)}")

    def setup(self, stage: str) -> None:
        if (network := self.network) is None or self.trainer is None:
            return

        def trained() -> dict[str, Any]:
            base_network.train(
                network, self.table.split("base"), self.seed, task=self.task, **self.training
            )
            return network.state_dict()

        # One rank trains, since machines that differ would end with networks that differ.
        network.load_state_dict(ranks_of(self.trainer).first(trained))

    def _base_probs(self, x: Tensor) -> Tensor:
        with torch.no_grad():
            scores = self.options["model"](x).double().T
        likelihood, given = likelihood_for(self.task), self.options.get("output") == "probs"
        probs = likelihood.normalize(scores) if given else likelihood.probs(scores)
        return probs.T.nan_to_num(1 / len(scores))  # if every class has the probability 0

    def finish(self, trainer: Trainer, output: Path) -> BeforeAndAfter | None:
        """Save the predictor, print its summary, and print and log its test figures."""
        predictor = self.module.predictor.cpu()
        if self.on_matrix:
            self.table.attach(predictor)
        predictor.save(output)
        print(f"{what_the_fit_found(predictor.summary)}\n")
        if not self.has_test_rows:
            return None
        test = self.table.split("test")
        rows: Any = test.x if self.on_matrix else self.table._encoded("test")
        before = self._base_probs(test.x).view_as(test.y)
        tested = BeforeAndAfter(self.table, before, predictor(rows).double())
        print(f"{tested}\n")
        for logger in trainer.loggers:
            for stage in ("before", "after"):
                logger.log_metrics(tested.logged(stage), trainer.global_step)
        return tested
