"""``omnitorch fit``: LightningCLI reads the config and builds the Trainer."""

import argparse
import os
import traceback
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger

from omnitorch._cli.arguments import UsageError
from omnitorch._cli.config import explain, inline_configs
from omnitorch._cli.job import EpochBar, Job, StopWhenFinished, quiet_lightning
from omnitorch._cli.report import write_report
from omnitorch._core import replacing
from omnitorch._lightning import TableDataModule
from omnitorch._messages import printable
from omnitorch._tables import STANDARD_INPUT, check_file, check_output, locate
from omnitorch.hypotheses import MLP, Linear, Stumps, Trees

_Class = MLP | Linear | Stumps | Trees
_CONFIG = "config.yaml"
_SHORT_FLAGS = {"--full-help": "--help", "--task": "--data.task"}
_TRAINER_DEFAULTS = {"max_epochs": 12, "default_root_dir": "runs", "enable_model_summary": False}


@dataclass
class _Model:
    """What is learnt.

    Args:
        hypotheses: The class that the predictor must do as well as, or a list of classes.
        base_steps: The most Adam steps for the base network, which stops when it starts to overfit.
    """

    hypotheses: _Class | list[_Class] | None = None
    base_steps: int = 3000

    def __post_init__(self) -> None:
        if self.hypotheses == []:
            raise ValueError("model.hypotheses is an empty list; name at least one class")
        if self.base_steps < 1:
            raise ValueError(f"model.base_steps must be 1 or more, not {self.base_steps}")


class _Report(NamedTuple):
    path: Path
    source: str
    target: str


class _Results(Callback):
    """Writes the predictor and the config at the end, so that a failed run writes neither.

    It is a callback because, under a strategy that spawns, only the workers hold the predictor.
    """

    def __init__(
        self, config: str, output: Path | None, inputs: list[Path], report: _Report | None
    ) -> None:
        self.config, self.given, self.inputs, self.report = config, output, inputs, report

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self.folder = Path(trainer.log_dir or trainer.default_root_dir)  # Every rank must ask.
        self.output = self.given or self.folder / "predictor.safetensors"
        if trainer.is_global_zero:
            self.folder.mkdir(parents=True, exist_ok=True)
            for path in (self.output, self.folder / _CONFIG):
                check_output(path, self.inputs)
                if self.report and self.report.path.resolve() == path.resolve():
                    raise UsageError(f"the report would overwrite {path}")

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            tested = trainer.datamodule.finish(trainer, self.output)  # type: ignore[attr-defined]
            with replacing(self.folder / _CONFIG) as scratch:
                scratch.write_text(self.config, encoding="utf-8")
            print(printable(f"predictor: {self.output}"))
            print(printable(f"config and logs: {self.folder}"))
            if self.report:
                path, source, target = self.report
                write_report(path, tested.audits(), source=source, target=target)


class _Command(LightningCLI):
    """Parses the options. `run` builds the rest, since the model's shape depends on the table."""

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_class_arguments(
            TableDataModule, "data", skip={"seed", "batch_size"}, instantiate=False
        )
        parser.add_class_arguments(_Model, "model")
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.add_argument(
            "--output",
            type=str | None,
            help="The predictor's file. By default predictor.safetensors, beside the logs.",
        )
        parser.add_argument(
            "--report", type=str | None, help="An HTML page that audits the test rows."
        )
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        defaults = {f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()}
        parser.set_defaults(defaults | {"data.base_fraction": 0.4})

    def instantiate_classes(self) -> None:
        self.config_init = self.parser.instantiate_classes(self.config)


def run(arguments: argparse.Namespace) -> None:
    options, inputs = inline_configs(arguments.options)
    try:
        with quiet_lightning():
            _fit(_parse(list(map(_spelt_out, options))), inputs)
    except (MisconfigurationException, RuntimeError, ImportError) as error:
        # How Lightning refuses a setting: a monitor that is not logged, a logger not installed.
        # The same types from anywhere else are faults, and keep their traceback.
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if not frame.f_globals["__name__"].startswith("lightning."):
            raise
        raise UsageError(str(error)) from error
    finally:
        if dist.is_available() and dist.is_initialized():
            dist.destroy_process_group()


def _spelt_out(option: str) -> str:
    flag, equals, value = option.partition("=")
    return _SHORT_FLAGS.get(flag, flag) + equals + value


def _parse(options: list[str]) -> _Command:
    warnings.filterwarnings("ignore", "LightningCLI's args parameter")
    try:
        return _Command(
            args=options,
            run=False,
            seed_everything_default=0,
            save_config_callback=None,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={
                "prog": "omnitorch fit",
                "exit_on_error": False,
                "epilog": "--task is short for --data.task",
            },
        )
    except (argparse.ArgumentError, ValueError, TypeError) as error:
        raise UsageError(f"{explain(str(error))} (see `omnitorch fit --help`)") from error


def _fit(command: _Command, inputs: list[Path]) -> None:
    config, model = command.config, command.config_init.model
    inputs = [*inputs, locate(config.data.path)]
    on_matrix = False
    if config.ckpt_path:
        inputs.append(Path(config.ckpt_path))
        on_matrix = _was_fitted_on_matrix(inputs[-1])
    output = Path(config.output).expanduser() if config.output else None
    if output:
        check_output(output, inputs)
    report = _report(config, inputs) if config.report else None
    resolved = command.parser.dump(config, skip_none=False)
    trainer = _trainer(command, _Results(resolved, output, inputs, report))
    if config.data.path == STANDARD_INPUT and trainer.world_size > 1:
        raise UsageError("several processes cannot share standard input; save the table to a file")
    seed = int(config.seed_everything)
    job = Job(
        TableDataModule(**config.data.as_dict(), seed=seed),
        seed=seed,
        base_steps=model.base_steps,
        stop_early=True,
        on_matrix=on_matrix,
        hypotheses=model.hypotheses,
    )
    if report and not job.has_test_rows:
        raise UsageError("--report needs test rows with some weight: raise data.test_fraction")
    trainer.fit(job.module, datamodule=job, ckpt_path=config.ckpt_path)


def _report(config: Any, inputs: list[Path]) -> _Report:
    path, target = Path(config.report).expanduser(), config.data.target
    check_output(path, inputs)
    source = f"the test rows of {locate(config.data.path).name}"
    return _Report(path, source, target if isinstance(target, str) else "")


def _was_fitted_on_matrix(path: Path) -> bool:
    check_file(path)
    try:
        state = torch.load(path, map_location="meta", weights_only=True)["state_dict"]
        predictor = (state.get("_extra_state") or {}).get("predictor")
        return predictor is not None and predictor["viewer"].get("frames") is None
    except Exception as error:  # The unpickler raises whatever the stray bytes lead it to.
        raise UsageError(f"{path} is not a checkpoint that a fit wrote") from error


def _trainer(command: _Command, results: _Results) -> Trainer:
    settings = command.config_init.trainer
    given = settings.callbacks or []
    callbacks = [*(given if isinstance(given, list) else [given]), StopWhenFinished(), results]
    no_bar = settings.enable_progress_bar is False or settings.barebones
    if not no_bar and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        callbacks.append(EpochBar())
    changes = {"callbacks": callbacks}
    if settings.logger in (None, True) and not settings.barebones:
        # Lightning's own choice of logger depends on what else is installed.
        changes["logger"] = [CSVLogger(settings.default_root_dir or os.getcwd(), name="")]
    return command.instantiate_trainer(**changes)
