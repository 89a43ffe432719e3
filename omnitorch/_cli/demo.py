"""``omnitorch demo``: an ordinary network on the Adult table, before and after it is wrapped."""

import os
import shutil
import sys
from argparse import Namespace
from pathlib import Path

from lightning import Trainer

from omnitorch._cli.job import EpochBar, Job, StopWhenFinished, quiet_lightning
from omnitorch._lightning import APCALCallback, TableDataModule
from omnitorch._messages import printable
from omnitorch._tables import ADULT, check_output, locate

_BASE_STEPS = 1500
_INTRODUCTION = f"""\
Adult census table: is a person's income over $50K?
before: a network (two layers of 128) after {_BASE_STEPS:,} Adam steps, with no early stopping
after:  the same network, corrected by omnitorch under a Lightning Trainer, on other rows
"""


def run(arguments: Namespace) -> None:
    output = arguments.output or Path("runs", "demo", "predictor.safetensors")
    if arguments.output is None:
        output.parent.mkdir(parents=True, exist_ok=True)
    check_output(output, [locate(ADULT)])
    table = TableDataModule(
        ADULT, "y", groups=["sex", "race"], base_fraction=0.3, test_fraction=0.3
    )
    bars = [EpochBar()] if sys.stderr.isatty() else []
    with quiet_lightning():
        job = Job(table, seed=0, base_steps=_BASE_STEPS, stop_early=False)
        trainer = Trainer(
            max_epochs=12,
            callbacks=[APCALCallback(), StopWhenFinished(), *bars],
            enable_progress_bar=bool(bars),
            accelerator="cpu",
            logger=False,
            enable_checkpointing=False,
            enable_model_summary=False,
        )
        trainer.fit(job.module, datamodule=job)
    print(_INTRODUCTION)
    job.finish(trainer, output)
    print(printable(f"predictor: {output}"))
    folder = "" if shutil.which("omnitorch") else os.path.relpath(Path(sys.executable).parent)
    command = f"{Path(folder, 'omnitorch')} predict {output} {ADULT} --keep y --cost 1:5 -o out.csv"
    print(printable(f"try it:    {command}"))
