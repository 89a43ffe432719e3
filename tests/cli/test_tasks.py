"""`fit` and `predict` with several classes or labels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import cross_entropy

import omnitorch as ot
from tests.problems import ANIMALS, animals, tilted

from .conftest import omnitorch, refusal

X, Y, LABELS = animals(900)
TRUTH = (2 * X).softmax(1).numpy()
LOGITS = tilted()(X) + 200  # beyond what a sigmoid tells apart
ZOO = pd.DataFrame(X.numpy(), columns=list("abc")).assign(kind=np.array(ANIMALS)[Y])
SCORED = ZOO.assign(
    **{f"p_{name}": own for name, own in zip(ANIMALS, LOGITS.numpy().T, strict=True)}
)
PROBABILITIES = [f"probability_{name}" for name in ANIMALS]
QUICK = ("--trainer.max_epochs", 1, "--trainer.enable_progress_bar", "false")
FIT = ("fit", "--data.path", "zoo.csv", "--model.hypotheses", "Linear", "--output", "omni", *QUICK)
CLASSES = (*FIT, "--task", "multiclass", "--data.target", "kind")


def table_of(frame, target="kind", task="multiclass", **options):
    frame.to_csv("zoo.csv", index=False)
    return ot.TableDataModule("zoo.csv", target, task=task, **options)


def test_classes_from_scores_to_decisions():
    SCORED.to_csv("zoo.csv", index=False)
    fit = omnitorch(*CLASSES, "--data.score", "[p_emu,p_owl,p_cat]", "--data.scale", "logits")
    before, after = fit.figures()["log-loss"]
    assert after < before - 0.2
    x, y, _ = table_of(SCORED, score=["p_owl", "p_cat", "p_emu"], scale="logits").split("test")
    assert torch.isin(x[:, :3], LOGITS).all()
    assert before == pytest.approx(float(cross_entropy(x[:, :3], y)), abs=1e-3)
    costs = pd.DataFrame({"emu": [4, 0, 1], "action": ["keep", "sell", "ask"], "Owl": [0, 3, 1]})
    costs.assign(cat=[1, 2, 0.5]).to_csv("plan.csv", index=False, sep=";", decimal=",")
    SCORED.drop(columns="kind").iloc[:, ::-1].to_csv("new.csv", index=False)
    found = omnitorch("predict", "omni", "new.csv", "--keep", "--cost-table", "plan.csv").frame()
    probs = found[PROBABILITIES].to_numpy()
    assert np.abs(probs - TRUTH).mean() < 0.05
    assert found.predicted_class.tolist() == [ANIMALS[i] for i in probs.argmax(1)]
    expected = probs @ np.array([[0, 1, 4], [3, 2, 0], [1, 0.5, 1]]).T
    assert found.decision_plan.tolist() == costs.action[expected.argmin(1)].tolist()
    loaded = ot.load("omni")
    assert np.allclose(loaded(SCORED), found[[f"probability_{c}" for c in loaded.classes]])

    assert "--cost-table" in refusal("predict", "omni", "new.csv", "--cost", "1:5")
    assert "no column 'cat'" in refusal("predict", "omni", "new.csv", "--cost-table", _csv(costs))
    gap = _csv(costs.assign(cat=[1, None, 2]))
    assert "row 2 (line 3): an empty cell is not a cost" in refusal(
        "predict", "omni", "new.csv", "--cost-table", gap
    )


def _csv(frame):
    frame.to_csv("costs.csv", index=False)
    return "costs.csv"


def test_a_base_network_learns_numbered_classes_from_a_config():
    ZOO.assign(kind=np.array([10, 2, 1])[Y]).to_csv("zoo.csv", index=False)
    Path("zoo.yaml").write_text("data: {task: multiclass, target: kind, classes: [10, 7, 2, 1]}")
    assert omnitorch(*FIT, "--config", "zoo.yaml").figures()["log-loss"][0] < 0.8
    found = omnitorch("predict", "omni", "zoo.csv", "--keep").frame()
    assert list(found)[:4] == [f"probability_{name}" for name in (10, 7, 2, 1)]
    assert np.abs(found.to_numpy()[:, [0, 2, 3]] - TRUTH).mean() < 0.07


def test_labels_get_a_probability_and_a_decision_each():
    answers = np.where(LABELS, "yes", "no").T
    frame = ZOO.drop(columns="kind").assign(**dict(zip(ANIMALS, answers, strict=True)), yak="no")
    frame.to_csv("zoo.csv", index=False)
    fit = omnitorch(*FIT, "--task=multilabel", "--data.target", "[owl,cat,emu,yak]")
    assert fit.figures()["log-loss"][1] < 0.42
    found = omnitorch("predict", "omni", "zoo.csv", "--keep", "--cost", "1:3").frame()
    assert np.abs(found[PROBABILITIES] - (2 * X).sigmoid().numpy()).to_numpy().mean() < 0.07
    for name in [*ANIMALS, "yak"]:
        assert (found[f"decision_1_3_{name}"] == (found[f"probability_{name}"] > 0.25)).all()
    assert "use --cost" in refusal("predict", "omni", "zoo.csv", "--cost-table", "zoo.csv")


def test_a_predictor_from_python_takes_a_score_for_each_class():
    options = {"task": "multiclass", "classes": ANIMALS, "max_epochs": 0}
    omni = ot.fit(None, (ZOO[list("abc")], ZOO.kind), scores=LOGITS, **options)
    omni.save("omni")
    SCORED.to_csv("zoo.csv", index=False)
    scores = [part for name in ("p_cat", "p_emu", "p_owl") for part in ("--score", name)]
    found = omnitorch("predict", "omni", "zoo.csv", *scores).frame()
    assert np.allclose(found[PROBABILITIES], omni(ZOO, LOGITS), atol=1e-4)
    assert "a column for each of" in refusal("predict", "omni", "zoo.csv", *scores[:4])


@pytest.mark.parametrize(
    ("kinds", "titles", "classes", "expected"),
    [
        (ANIMALS, ["P(cat)", "P(emu)", "P(owl)"], None, ["cat", "emu", "owl"]),
        (ANIMALS, ["P(cat)", "P(emu)", "P(owl)"], ANIMALS, ANIMALS),
        (ANIMALS, ["s1", "s2", "s3"], ["cat", "emu", "owl"], ["cat", "emu", "owl"]),
        ([2, 0, 1], ["u", "v", "w"], None, [0, 1, 2]),
        ([30, 10, 20], ["p10", "p20", "p30"], None, [10, 20, 30]),
        (["OWL", "Cat ", "emu"], ["cat", "emu", "owl"], ANIMALS, ANIMALS),
    ],
)
def test_each_score_column_meets_its_own_class(kinds, titles, classes, expected):
    told = dict(zip(titles, np.eye(3)[Y].T[[1, 2, 0]], strict=True))
    table = table_of(ZOO.assign(kind=np.array(kinds)[Y], **told), score=titles, classes=classes)
    x, y, _ = table.split("train")
    assert table.options["classes"] == expected
    assert torch.equal(table.options["model"](x), y)
    assert (y.mean(0) - table.split("test").y.mean(0)).abs().max() < 0.01


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        ("", {}, r"row 8 \(line 9\): an empty cell is not a class"),
        ("yak", {"classes": ANIMALS}, "row 8 .*'yak' is none of the classes 'owl'"),
        ("owl", {"score": list("abc")}, "not named after the classes.*data.classes"),
        ("owl", {"score": list("ab"), "classes": ANIMALS}, "needs a column for each of"),
        ("eum", {"score": ["p_owl", "p_cat", "p_emu"]}, "row 8 .*'eum' is none of the classes"),
        ("ant", {"score": ["p_owl", "p_cat", "p_emu"]}, "row 8 .*'ant' is none of the classes"),
        ("owl", {"target": "a"}, "do not look like classes"),
        ("owl", {"target": ["kind", "a"]}, "one column, not 2"),
        ("owl", {"positive": "owl"}, "positive is for a binary outcome"),
        ("owl", {"task": "binary"}, "third outcome .* --task multiclass"),
        ("owl", {"task": "binary", "score": list("ab")}, "need the task multiclass"),
    ],
)
def test_a_wrong_table_is_named(cell, options, message):
    with pytest.raises(ValueError, match=message):
        table_of(SCORED.assign(kind=ZOO.kind.mask(ZOO.index == 7, cell)), **options).split("train")
