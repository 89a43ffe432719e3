"""``omnitorch fit``: LightningCLI reads the config and builds the Trainer."""

import argparse
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch.distributed as dist
from lightning import LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.loggers import CSVLogger

from omnitorch._atomic import replacing
from omnitorch._cli._arguments import UsageError
from omnitorch._cli._config import inline_configs
from omnitorch._cli._job import EpochBar, Job, lightning_on_stderr
from omnitorch._tables._datamodule import TableDataModule
from omnitorch._tables._messages import printable
from omnitorch._tables._reader import locate
from omnitorch._tables._text import check_file
from omnitorch._tables._writer import check_output
from omnitorch.hypotheses import MLP, Linear, Stumps

_TRAINER_DEFAULTS = {"max_epochs": 12, "default_root_dir": "runs", "enable_model_summary": False}


@dataclass
class _Model:
    """What is learnt.

    Args:
        hypotheses: The class that the predictor must do as well as. By default MLP.
        base_steps: The most Adam steps for the base network, which stops when it starts to overfit.
    """

    hypotheses: MLP | Linear | Stumps | None = None
    base_steps: int = 3000

    def __post_init__(self) -> None:
        if self.base_steps < 1:
            raise ValueError(f"model.base_steps must be 1 or more, not {self.base_steps}")


class _SaveConfig(SaveConfigCallback):
    """Settles where the results go, and checks those places, before any training."""

    def __init__(self, parser: LightningArgumentParser, config: Any, inputs: list[Path]) -> None:
        super().__init__(parser, config, save_to_log_dir=False)
        self.inputs = inputs

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.folder = Path(trainer.log_dir or trainer.default_root_dir)  # Every rank must ask.
        self.output = Path(self.config.output or self.folder / "predictor.safetensors").expanduser()
        super().setup(trainer, pl_module, stage)

    def save_config(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        for path in (self.output, self.folder / self.config_filename):
            check_output(path, self.inputs)

    def write(self) -> None:
        """Called with the predictor in hand, so that a failed run replaces neither file."""
        with replacing(self.folder / self.config_filename) as scratch:
            scratch.write_text(self.parser.dump(self.config, skip_none=False), encoding="utf-8")


class _Command(LightningCLI):
    """Parses the options. `run` builds the rest, since the model's shape depends on the table."""

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(TableDataModule, "data", skip={"seed"}, instantiate=False)
        parser.add_class_arguments(_Model, "model")
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.add_argument(
            "--output",
            type=str | None,
            help="The predictor's file. By default predictor.safetensors, beside the logs.",
        )
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        defaults = {f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()}
        parser.set_defaults(defaults | {"data.base_fraction": 0.4})

    def instantiate_classes(self) -> None:
        self.config_init = self.parser.instantiate_classes(self.config)

    def _set_seed(self) -> None:
        with lightning_on_stderr():
            super()._set_seed()


def run(arguments: argparse.Namespace) -> None:
    options, inputs = inline_configs(arguments.options)
    try:
        _fit(_parse(["--help" if o == "--full-help" else o for o in options]), inputs)
    except MisconfigurationException as error:
        raise UsageError(str(error)) from error
    finally:
        if dist.is_available() and dist.is_initialized():
            dist.destroy_process_group()


def _parse(options: list[str]) -> _Command:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            return _Command(
                args=options,
                run=False,
                seed_everything_default=0,
                save_config_callback=None,
                auto_configure_optimizers=False,
                load_from_checkpoint_support=False,
                parser_kwargs={"prog": "omnitorch fit", "exit_on_error": False},
            )
    except argparse.ArgumentError as error:
        raise UsageError(f"{error} (see `omnitorch fit --help`)") from error


def _fit(command: _Command, inputs: list[Path]) -> None:
    config, model = command.config, command.config_init.model
    inputs = [*inputs, locate(config.data.path)]
    if config.ckpt_path not in (None, "last"):
        inputs.append(Path(config.ckpt_path))
        check_file(inputs[-1])
    if config.output:
        check_output(Path(config.output).expanduser(), inputs)
    seed = int(config.seed_everything)
    saver = _SaveConfig(command.parser, config, inputs)
    with lightning_on_stderr():
        trainer = _trainer(command, saver)
        job = Job(
            TableDataModule(**config.data.as_dict(), seed=seed),
            seed=seed,
            base_steps=model.base_steps,
            stop_early=True,
            hypotheses=model.hypotheses,
        )
        trainer.fit(job.module, datamodule=job, ckpt_path=config.ckpt_path)
    if trainer.is_global_zero:
        job.finish(trainer, saver.output)
        saver.write()
        print(printable(f"predictor: {saver.output}"))
        print(printable(f"config and logs: {saver.folder}"))


def _trainer(command: _Command, saver: _SaveConfig) -> Trainer:
    settings = command.config_init.trainer
    given = settings.callbacks or []
    callbacks = [*(given if isinstance(given, list) else [given]), saver]
    no_bar = settings.enable_progress_bar is False or settings.barebones
    if not no_bar and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.append(EpochBar())
    changes = {"callbacks": callbacks}
    if settings.logger in (None, True) and not settings.barebones:
        # Lightning's own choice of logger depends on what else is installed.
        changes["logger"] = [CSVLogger(settings.default_root_dir or os.getcwd(), name="")]
    return command.instantiate_trainer(**changes)
