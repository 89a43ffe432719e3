"""From a model's k columns to each output's logit against the rest."""

import math
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputClassifier

from omnitorch._data import View
from omnitorch._predictor import Head, ModelAdapter, in_chunks, read_rows

X = np.random.default_rng(0).normal(size=(120, 3))
Y = X.argmax(1)


def logits_of(scores, task="multiclass", output="logits"):
    return ModelAdapter(task=task, output=output)(None, scores).logits


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.lists(st.floats(-300, 300), min_size=2, max_size=6))
def test_logits_are_exact_however_certain(scores):
    odds = [Fraction(math.exp(score)) for score in scores]
    ratios = [own / (sum(odds) - own) for own in odds]
    exact = [math.log(own.numerator) - math.log(own.denominator) for own in ratios]
    row = torch.tensor([scores], dtype=torch.float64)
    for found in (logits_of(row), logits_of(row.softmax(1), output="probs")):
        assert found[0].tolist() == pytest.approx(exact, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("task", ["multiclass", "multilabel"])
@pytest.mark.parametrize(
    ("output", "rising"),
    [
        ("logits", [-math.inf, -1e300, -1e38, -1e4, 0, 1e4, 1e38, 1e300, math.inf]),
        ("probs", [0, 1e-300, 1e-40, 1e-8, 0.5, 1 - 1e-12, 1]),
    ],
)
def test_extreme_scores_stay_finite_and_ordered(task, output, rising):
    first = torch.tensor(rising, dtype=torch.float64)
    other = (1 - first) / 2 if output == "probs" else torch.zeros_like(first)
    logits = logits_of(torch.stack([first, other, other], dim=1), task, output)
    assert logits.isfinite().all()
    assert logits.dtype == torch.float32
    assert (logits[:, 0].diff() > 0).all()


def test_a_wrong_scale_is_told():
    probs = torch.tensor(X).softmax(1)
    with pytest.warns(UserWarning, match='3 columns of "logits" sum to 1'):
        logits_of(probs)
    with pytest.warns(UserWarning, match='do not sum to 1.*task="multilabel"'):
        logits_of(torch.tensor(X).sigmoid(), output="probs")
    with pytest.warns(UserWarning, match=r"all lie in \[0, 1\]"):
        read_rows(ModelAdapter(task="multilabel"), (X, X > 0), scores=probs)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("names", [["owl", "cat", "emu"], [7, -1, 3], [True, False, False]])
@pytest.mark.parametrize("method", [False, True])
def test_an_estimators_classes_place_its_labels(names, method):
    target = np.array(names)[Y]
    estimator = LogisticRegression().fit(X, target)
    estimator.classes_ = estimator.classes_[::-1] if len(set(names)) == 2 else estimator.classes_
    model = estimator.predict_proba if method else estimator
    adapter = ModelAdapter(model, task="multiclass", output="probs")
    rows = read_rows(adapter, (X, target))
    assert adapter.classes == estimator.classes_.tolist()
    assert np.array_equal(np.array(adapter.classes)[rows.target.argmax(1)], target)
    assert np.allclose(rows.view.logits.sigmoid(), estimator.predict_proba(X), atol=1e-6)


def test_classes_may_name_an_estimators_numbers_but_not_move_them():
    estimator = LogisticRegression().fit(X, Y)
    assert ModelAdapter(estimator, task="multiclass", classes=[1, 2, 3]).classes == [1, 2, 3]
    with pytest.raises(ValueError, match="elsewhere than the model"):
        ModelAdapter(estimator, task="multiclass", classes=[2, 1, 0])
    with pytest.raises(ValueError, match=r'classes_ are .*task="multiclass"'):
        ModelAdapter(estimator)


@pytest.mark.parametrize(
    ("estimator", "constant"),
    [
        (RandomForestClassifier(5, random_state=0), True),
        (MultiOutputClassifier(LogisticRegression()), False),
        (OneVsRestClassifier(LogisticRegression()), False),
    ],
)
def test_estimators_of_several_labels(estimator, constant):
    labels = pd.DataFrame((X > 0).astype(int), columns=["red", "big", "old"])
    labels = labels.assign(big=0) if constant else labels
    adapter = ModelAdapter(estimator.fit(X, labels), task="multilabel")
    rows = read_rows(adapter, (X, labels))
    assert np.array_equal(rows.view.logits > 0, estimator.predict(X))
    assert adapter.classes == ["red", "big", "old"]


def test_a_model_that_returns_a_frame_needs_classes():
    def model(x):
        return pd.DataFrame(x.numpy(), columns=["b", "c", "a"])

    with pytest.raises(ValueError, match=r"a frame with the columns 'b', 'c', 'a'.*classes="):
        read_rows(ModelAdapter(model, task="multiclass"), (X, Y))
    rows = read_rows(ModelAdapter(model, task="multiclass", classes=list("abc")), (X, Y))
    assert np.array_equal(rows.view.logits.argmax(1), (Y + 1) % 3)


def test_chunks_shrink_with_the_number_of_classes():
    logits, none, sizes = torch.zeros(1, 1).expand(6000, 1000), torch.zeros(6000, 0), []
    head = Head(anything=none)
    in_chunks(lambda v: sizes.append(v.logits.numel()) or v.groups, View(logits, *[none] * 3), head)
    assert sum(sizes) == 6_000_000
    assert max(sizes) < 2_200_000
