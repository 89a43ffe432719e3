"""Predictors of several classes or labels, from the fit to a file, a pickle and a graph."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch.nn.functional import binary_cross_entropy, nll_loss

import omnitorch as ot
from tests.problems import ANIMALS, animals, tilted

from ..versions import needs_onnx_export

X, Y, LABELS = animals(800)
NEW_X, NEW_Y, NEW_LABELS = animals(1000, seed=1)
NAMES = np.array(ANIMALS)[Y]
QUICK = {"max_epochs": 1, "hypotheses": [ot.hypotheses.MLP(steps=10), ot.hypotheses.Trees()]}


@pytest.fixture(scope="module", params=["multiclass", "multilabel"])
def omni(request):
    target = NAMES if request.param == "multiclass" else LABELS
    return ot.fit(tilted(), (X, target), task=request.param, classes=ANIMALS, **QUICK)


def test_each_column_is_its_classs_probability(omni):
    probs, many = omni(NEW_X), omni.task == "multilabel"
    truth = (2 * NEW_X).sigmoid() if many else (2 * NEW_X).softmax(1)
    assert (probs.shape, probs.dtype, omni.classes) == ((1000, 3), torch.float32, ANIMALS)
    assert (probs - truth).abs().mean(0).max() < 0.06
    assert many or torch.allclose(probs.sum(1), torch.ones(1000))
    assert omni.sample(NEW_X).shape == (1000, 3)
    assert omni(NEW_X[:0]).shape == (0, 3)
    assert torch.allclose(omni(NEW_X[:1]), probs[:1], atol=1e-6)


def test_decisions_are_the_cheapest(omni):
    probs = omni(NEW_X)
    if omni.task == "multilabel":
        decided = omni.decide(NEW_X, ot.losses.CostSensitive(1, 3))
        assert torch.equal(decided, (probs > 0.25).float())
        return
    costs = torch.rand(5, 3, generator=torch.Generator().manual_seed(0))
    assert torch.equal(omni.decide(NEW_X, ot.losses.CostTable(costs)), (probs @ costs.T).argmin(1))
    with pytest.raises(ValueError, match="2 outcomes, but there are 3 classes"):
        omni.decide(NEW_X, ot.losses.CostTable(costs[:, :2]))


def test_a_file_and_a_pickle_keep_the_task_and_the_classes(omni, tmp_path):
    omni.save(path := tmp_path / "omni.safetensors")
    for copy in (ot.load(path, tilted()), pickle.loads(pickle.dumps(omni))):
        assert (copy.task, copy.classes) == (omni.task, ANIMALS)
        assert torch.equal(copy(NEW_X), omni(NEW_X))


def test_a_model_with_its_columns_in_another_order_is_refused(tmp_path):
    omni = ot.fit(lambda x: x, (X, Y), task="multiclass", max_epochs=0)
    omni.save(path := tmp_path / "omni.safetensors")
    with pytest.raises(ValueError, match="different base model"):
        ot.load(path, lambda x: x.roll(1, 1))


@pytest.mark.parametrize("onnx", [False, pytest.param(True, marks=needs_onnx_export)])
def test_a_graph_predicts_the_same(omni, onnx, tmp_path):
    rows = torch.export.Dim("rows", max=2**31)
    program = torch.export.export(omni, (X[:4],), dynamic_shapes={"x": {0: rows}}, strict=False)
    assert torch.allclose(program.module()(NEW_X), omni(NEW_X), atol=1e-5)
    if onnx:
        runtime = pytest.importorskip("onnxruntime")
        torch.onnx.export(program, f=tmp_path / "omni.onnx", verbose=False)
        (found,) = runtime.InferenceSession(tmp_path / "omni.onnx").run(None, {"x": NEW_X.numpy()})
        assert np.allclose(found, omni(NEW_X), atol=1e-4)


def test_frames_of_scores_go_by_name():
    def scored(x, columns):
        return pd.DataFrame(x.numpy(), columns=[f"{own}_score" for own in ANIMALS]).iloc[:, columns]

    options = {"task": "multiclass", "max_epochs": 0}
    for target in (NAMES, (Y + 1) % 3):
        omni = ot.fit(None, (None, target), scores=scored(X, [2, 0, 1]), **options)
        assert [name[:3] for name in omni.classes] == ["emu", "owl", "cat"]
        probs = omni(scores=scored(NEW_X, [1, 0, 2]))
        assert (probs[:, [1, 2, 0]] - (2 * NEW_X).softmax(1)).abs().mean() < 0.04
    with pytest.raises(ValueError, match="scores has 2 columns, but the 3 classes are"):
        omni(scores=NEW_X[:, :2])


def test_an_estimator_on_a_frame(tmp_path):
    frame, new = (pd.DataFrame(x.numpy(), columns=list("abc")) for x in (X, NEW_X))
    estimator = LogisticRegression().fit(frame[["a", "b"]][:200], NAMES[:200])
    omni = ot.fit(estimator, (frame[200:], pd.Series(NAMES)[200:]), task="multiclass", **QUICK)
    omni.save(path := tmp_path / "omni.safetensors")
    probs = ot.load(path, estimator)(new[list("cba")])
    assert omni.classes == sorted(ANIMALS)
    truth = torch.tensor([omni.classes.index(ANIMALS[y]) for y in NEW_Y])
    before = torch.tensor(estimator.predict_proba(new[["a", "b"]]))
    assert nll_loss(probs.log(), truth) < nll_loss(before.log(), truth) - 0.1


@pytest.mark.parametrize("model", [None, lambda x: torch.cat([x, 0 * x], dim=1)[:, :5]])
def test_absent_and_rare_outcomes_get_small_probabilities(model):
    classes = Y.index_fill(0, torch.tensor(0), 4)
    probs = ot.fit(model, (X, classes), task="multiclass", **QUICK)(NEW_X)
    assert probs.shape == (1000, 5)
    assert probs.min() > 0 and probs[:, 3:].mean(0).max() < 0.02
    labels = torch.cat([LABELS, torch.zeros(800, 1), torch.ones(800, 1)], dim=1)
    probs = ot.fit(model, (X, labels), task="multilabel", **QUICK)(NEW_X)
    assert probs[:, 3].mean() < 0.02 and probs[:, 4].mean() > 0.98
    assert binary_cross_entropy(probs[:, :3], NEW_LABELS) < 0.5


@pytest.mark.parametrize("task", ["multiclass", "multilabel"])
def test_a_model_that_is_certain_and_wrong_is_corrected(task):
    def certain(x):
        return torch.nn.functional.one_hot(x.argmax(1), 3).float()

    target = Y if task == "multiclass" else LABELS
    probs = ot.fit(certain, (X, target), task=task, output="probs", **QUICK)(NEW_X)
    truth = (2 * NEW_X).softmax(1) if task == "multiclass" else (2 * NEW_X).sigmoid()
    assert (probs - truth).abs().mean() < 0.08


def test_one_label_and_two_classes_keep_their_columns():
    one = ot.fit(lambda x: x[:, :1], (X, LABELS[:, :1]), task="multilabel", **QUICK)(NEW_X)
    two = ot.fit(None, (X, LABELS[:, 0]), task="multiclass", **QUICK)(NEW_X)
    truth = (2 * NEW_X[:, :1]).sigmoid()
    assert (one.shape, two.shape) == ((1000, 1), (1000, 2))
    assert (one - truth).abs().mean() < 0.06 and (two[:, 1:] - truth).abs().mean() < 0.06
    binary = ot.fit(None, (X, LABELS[:, 0]), max_epochs=0)
    assert (binary.task, binary.classes) == ("binary", None)
