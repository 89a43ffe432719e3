"""The two Trainer examples run, and improve on their models."""

import re
import runpy
from pathlib import Path

import pytest
import torch

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.mark.parametrize(
    ("name", "pattern"),
    [
        ("trainer", r"test_log_loss +(\S+) -> (\S+)"),
        ("beside_training", r"classifier +log-loss (\S+).*\nomnipredictor +log-loss (\S+)"),
    ],
    ids=["trainer", "beside_training"],
)
def test_an_example_lowers_the_log_loss(name, pattern, capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", [name])
    with torch.random.fork_rng([]):
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    before, after = map(float, re.search(pattern, capsys.readouterr().out).groups())
    assert after < before - 0.1
