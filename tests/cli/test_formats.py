"""The commands on workbooks, JSON Lines, pipes and amounts, and the choice of hypotheses."""

import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
import yaml

from omnitorch._cli.fit import _parse
from omnitorch.hypotheses import MLP, Trees
from tests.cli.conftest import loans, omnitorch, refusal

AUDIT = ["--score", "risk", "--target", "y", "--json", "--group", "region", "income"]
FIT = ["--data.path", "loans.csv", "--data.target", "y"]


def pipe(monkeypatch, text):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))


def test_every_format_gives_the_same_audit(monkeypatch):
    frame = loans(300).dropna()
    frame.to_csv("a.csv", index=False)
    frame.to_excel("a.xlsx", index=False)
    frame.to_json("a.jsonl", orient="records", lines=True)
    frame.assign(income=frame.income.map("${:,.2f}".format)).to_csv("usd.csv", index=False)
    expected = json.loads(omnitorch("audit", "a.csv", *AUDIT).out)
    for name in ("a.xlsx", "a.jsonl", "usd.csv"):
        assert json.loads(omnitorch("audit", name, *AUDIT).out) == expected
    for arguments in (["-", *AUDIT], [*AUDIT, "-"]):
        pipe(monkeypatch, frame.to_csv(index=False))
        assert json.loads(omnitorch("audit", *arguments).out) == expected


def test_predictions_go_from_a_pipe_to_a_workbook(predictor, monkeypatch):
    loans(50).to_csv("new.csv", index=False)
    pipe(monkeypatch, loans(50).to_csv(index=False))
    assert omnitorch("predict", predictor, "-", "--output", "o.xlsx").status == 0
    found, expected = pd.read_excel("o.xlsx"), omnitorch("predict", predictor, "new.csv").frame()
    assert list(found) == list(expected)
    np.testing.assert_allclose(found[["risk", "probability"]], expected[["risk", "probability"]])
    assert ".xlsx and .parquet" in refusal("predict", predictor, "new.csv", "--output", "o.ods")


def test_trees_are_fitted_from_a_pipe(monkeypatch):
    pipe(monkeypatch, loans(600).to_csv(index=False))
    data = ["--data.path", "-", "--data.target", "y", "--data.score", "risk"]
    trees = ["--model.hypotheses", "Trees", "--model.hypotheses.depth", 2]
    before, after = omnitorch("fit", *data, *trees, "--trainer.max_epochs", 1).figures()["log-loss"]
    assert after < before
    with open("runs/version_0/config.yaml") as file:
        assert yaml.safe_load(file)["model"]["hypotheses"]["init_args"]["depth"] == 2


def test_several_processes_cannot_share_a_pipe():
    ranks = ["--trainer.devices", 2, "--trainer.accelerator", "cpu"]
    assert "standard input" in refusal("fit", "--data.path", "-", "--data.target", "y", *ranks)


@pytest.mark.parametrize(
    "options",
    [
        ["--model.hypotheses", "[MLP,Trees]"],
        ["--config", "model:\n  hypotheses:\n  - MLP\n  - class_path: Trees\n"],
    ],
)
def test_a_list_of_classes_is_passed_on_as_a_list(options, monkeypatch):
    monkeypatch.setattr("lightning.pytorch.cli.seed_everything", lambda seed, workers: seed)
    hypotheses = _parse([*FIT, *options]).config_init.model.hypotheses
    assert type(hypotheses) is list and list(map(type, hypotheses)) == [MLP, Trees]


def test_an_empty_list_of_classes_is_refused():
    assert "empty list" in refusal("fit", *FIT, "--model.hypotheses", "[]")
