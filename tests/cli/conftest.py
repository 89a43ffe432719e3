import contextlib
import io
import os
import re
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from lightning.pytorch.utilities.seed import isolate_rng

from omnitorch._cli import main


class Result(NamedTuple):
    status: int
    out: str
    err: str

    def frame(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out), keep_default_na=False)

    def figures(self):
        """The printed (before, after) pairs of `fit` and `demo`."""
        assert self.status == 0, self.err
        table = self.out[self.out.index("before ", self.out.index("test rows")) :].split("\n\n")[0]
        rows = [re.split(" {2,}", line) for line in table.splitlines()[1:]]
        return {name: (float(before), float(after)) for name, before, after, *_ in rows}


def omnitorch(*arguments):
    """Run a command in this process, which gets its environment and random state back."""
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        mock.patch.dict(os.environ),
        isolate_rng(),
    ):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code or 0
    return Result(status, out.getvalue(), err.getvalue())


def refusal(*arguments):
    """The one line with which a command fails."""
    status, out, err = omnitorch(*arguments)
    lines = [line for line in err.splitlines() if not line.startswith("omnitorch: note:")]
    assert status in (1, 2) and not out
    assert len(lines) == 1 and lines[0].startswith("omnitorch: error: "), err
    return lines[0]


def loans(rows=3000, seed=0):
    """`truth` is the real probability. `risk` ignores the region, and is too low in the north."""
    rng = np.random.default_rng(seed)
    income, region = rng.normal(size=rows), rng.choice(["north", "south", "west"], rows)
    truth = 1 / (1 + np.exp(income + 1 - 2 * (region == "north")))
    return pd.DataFrame(
        {
            "region": region,
            "income": np.where(rng.random(rows) < 0.05, np.nan, (50_000 + 9_000 * income).round(2)),
            "plan": rng.choice(["a", "b", ""], rows),
            "mass": rng.integers(1, 4, rows),
            "risk": (1 / (1 + np.exp(income + 1))).round(4),
            "truth": truth.round(4),
            "y": (rng.random(rows) < truth).astype(int),
        }
    )


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("table") / "loans.csv"
    loans().to_csv(path, index=False)
    return path


@pytest.fixture(scope="session")
def scored_fit(table):
    """The options of a quick fit on the table's scores."""
    return [
        *("fit", "--data.path", table, "--data.target", "y", "--data.score", "risk"),
        *("--data.groups", "[region]", "--data.ignore", "[truth,mass]"),
        *("--trainer.max_epochs", 1, "--trainer.enable_progress_bar", "false"),
    ]


@pytest.fixture(scope="session")
def predictor(table, scored_fit):
    path = table.with_name("predictor.safetensors")
    result = omnitorch(*scored_fit, "--output", path, "--trainer.default_root_dir", table.parent)
    assert result.status == 0, result.err
    return path
