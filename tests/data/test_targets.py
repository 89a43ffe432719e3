"""Targets of several classes or labels in every form, and which column each name gets."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import one_hot
from torch.utils import data as td

import omnitorch as ot
from omnitorch._predictor import ModelAdapter, read_rows

pytestmark = pytest.mark.filterwarnings("error")

GENERATOR = torch.Generator().manual_seed(0)
X = torch.randn(90, 3, generator=GENERATOR)  # as many features as classes, so shapes say little
Y = torch.randint(3, (90,), generator=GENERATOR)
HOT = one_hot(Y).float()
LABELS = (X > 0.3).float()
CLASSES = ["owl", "cat", "emu"]
NAMES = [CLASSES[y] for y in Y]
SORTED = [1, 2, 0]


def read(data, model=lambda x: x, task="multiclass", classes=None, **options):
    adapter = ModelAdapter(model, task=task, classes=classes)
    return read_rows(adapter, data, **options), adapter.classes


def in_batches(target, size=3):
    return td.DataLoader(list(zip(X, target, strict=True)), batch_size=size)


NUMBERED = {
    "tensor": lambda: (X, Y),
    "column": lambda: (X, Y[:, None]),
    "floats": lambda: (X, Y.double().numpy()),
    "list": lambda: (X, Y.tolist()),
    "list of tensors": lambda: (X, list(Y)),
    "series": lambda: (X, pd.Series(Y.numpy(), dtype="Int64")),
    "categorical": lambda: (X, pd.Categorical(Y.numpy(), [2, 0, 1])),
    "one-hot": lambda: (X, HOT),
    "one-hot lists": lambda: (X, HOT.tolist()),
    "dict": lambda: {"x": X, "labels": Y},
    "tensor dataset": lambda: td.TensorDataset(X, HOT),
    "loader": lambda: in_batches(Y),
    "one-hot loader": lambda: in_batches(HOT),
    "one-hot rows": lambda: list(zip(X, HOT.long(), strict=True)),
    "batches of three": lambda: list(zip(X.split(3), Y.split(3), strict=True)),
}
NAMED = {
    "list": lambda: (X, NAMES),
    "array": lambda: (X, np.array(NAMES)),
    "series": lambda: (X, pd.Series(NAMES)),
    "bytes": lambda: (X, np.array(NAMES, dtype="S")),
    "frame": lambda: (X, pd.DataFrame({"kind": NAMES})),
    "polars": lambda: (X, pl.Series(NAMES)),
    "polars categorical": lambda: (X, pl.Series(NAMES, dtype=pl.Categorical)),
    "arrow": lambda: (X, pa.array(NAMES).dictionary_encode()),
    "loader": lambda: in_batches(NAMES),
    "rows": lambda: zip(X, NAMES, strict=True),
    "dict rows": lambda: [{"x": x, "label": name} for x, name in zip(X, NAMES, strict=True)],
}
LABELLED = {
    "tensor": lambda: (X, LABELS),
    "booleans": lambda: (X, LABELS.bool().numpy()),
    "lists": lambda: (X, LABELS.long().tolist()),
    "list of tensors": lambda: (X, list(LABELS)),
    "sparse": lambda: (X, scipy.sparse.csr_array(LABELS.numpy())),
    "unnamed frame": lambda: (X, pd.DataFrame(LABELS.numpy())),
    "loader": lambda: in_batches(LABELS),
    "loader of lists": lambda: in_batches(LABELS.tolist()),
    "dataset": lambda: td.StackDataset(X, LABELS),
    "rows": lambda: zip(X, LABELS.tolist(), strict=True),
}


@pytest.mark.parametrize("form", NUMBERED)
@pytest.mark.parametrize("classes", [None, CLASSES])
def test_numbers_are_columns(form, classes):
    rows, found = read(NUMBERED[form](), classes=classes)
    assert torch.equal(rows.target, HOT)
    assert (found, rows.task) == (classes or [0, 1, 2], "multiclass")


@pytest.mark.parametrize("form", NAMED)
def test_names_go_to_the_columns_that_classes_gives_them(form):
    rows, found = read(NAMED[form](), classes=np.array(CLASSES))
    assert torch.equal(rows.target, HOT)
    assert found == CLASSES
    assert type(found[0]) is str


@pytest.mark.parametrize("form", NAMED)
def test_an_assumed_order_is_told(form):
    with pytest.warns(UserWarning, match="sorted order: 'cat', 'emu', 'owl'.*classes="):
        rows, found = read(NAMED[form]())
    assert torch.equal(rows.target, HOT[:, SORTED])
    assert found == sorted(CLASSES)


@pytest.mark.parametrize(
    "make", [pd.Categorical, lambda names, levels: pl.Series(names, dtype=pl.Enum(levels))]
)
def test_a_categorical_declares_its_classes(make):
    with pytest.warns(UserWarning, match="order of the target's categories"):
        rows, found = read((X, make(NAMES, CLASSES)))
    assert torch.equal(rows.target, HOT)
    rows, found = read((X, make(NAMES, ["yak", *CLASSES])), model=None)
    assert found == ["yak", *CLASSES]
    assert torch.equal(rows.target, one_hot(Y + 1).float())
    assert torch.equal(rows.view.logits, torch.zeros(90, 4))


@pytest.mark.parametrize("form", LABELLED)
@pytest.mark.parametrize("model", [None, lambda x: x])
def test_labels_are_columns(form, model):
    rows, found = read(LABELLED[form](), model, "multilabel")
    assert torch.equal(rows.target, LABELS)
    assert torch.equal(rows.view.logits, X if model else 0 * X)
    assert found == [0, 1, 2]


@pytest.mark.parametrize(("task", "matrix"), [("multilabel", LABELS), ("multiclass", HOT)])
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.permutations(CLASSES), st.permutations(CLASSES), st.permutations(CLASSES))
def test_frames_go_by_their_columns_names(task, matrix, first, second, classes):
    target, scores = (pd.DataFrame(own.numpy(), columns=CLASSES) for own in (matrix, X))
    batches = [(X[:40], target[:40][first]), (X[40:], target[40:][second])]
    rows, found = read(iter(batches), task=task, classes=classes)
    assert np.array_equal(rows.target, target[classes])
    rows, found = read((X, target[first]), task=task)
    assert np.array_equal(rows.target, target[first])
    assert found == first
    for wanted in (None, classes):
        titled = scores[second].add_prefix("p_")
        rows, found = read((X, target[first]), None, task, wanted, scores=titled)
        assert found == (wanted or second)
        assert np.array_equal(rows.target, target[found])
        assert np.array_equal(rows.view.logits.argsort(1), scores[found].to_numpy().argsort(1))


def test_the_intervals_of_a_cut_are_classes_in_their_order():
    bands = pd.cut(pd.Series(Y.numpy() * 10), [-5, 5, 15, 25])
    for classes in (None, bands.cat.categories):
        rows, found = read((X, bands), None, classes=classes)
        assert found == ["(-5, 5]", "(5, 15]", "(15, 25]"]
        assert torch.equal(rows.target, HOT)


def test_rows_of_labels_without_a_task_show_the_argument():
    with pytest.raises(ValueError, match='task="multilabel"'):
        read(td.StackDataset(X, LABELS[:, :2]), None, "binary")


def test_numbers_may_be_names():
    rows, found = read((X, Y * 10 - 10), classes=[10, -10, 0])
    assert torch.equal(rows.target, HOT[:, [2, 0, 1]])
    scores = pd.DataFrame(X.numpy(), columns=[3, 1, 2])
    rows, found = read((X, Y + 1), None, scores=scores)
    assert torch.equal(rows.target, HOT[:, [2, 0, 1]])
    assert found == [3, 1, 2]


def test_a_class_may_be_absent_and_a_label_always_zero():
    rows, _ = read((X, Y.clamp(max=1)))
    assert rows.target.sum(0).tolist() == [(Y == 0).sum(), (Y > 0).sum(), 0]
    assert read((X, Y * 2), None)[1] == [0, 1, 2, 3, 4]
    dummies = pd.get_dummies(pd.Series(NAMES))
    rows, _ = read((X, dummies), None, classes=["yak", *CLASSES])
    assert torch.equal(rows.target, one_hot(Y + 1).float())
    labels = LABELS * torch.tensor([1, 0, 1])
    assert torch.equal(read((X, labels), task="multilabel")[0].target, labels)


class Pretrained(torch.nn.Module):
    def __init__(self, *names):
        super().__init__()
        self.config = SimpleNamespace(id2label=dict(reversed(list(enumerate(names)))))

    def forward(self, x):
        return SimpleNamespace(logits=x)


def test_a_pretrained_model_names_its_columns():
    for target in (NAMES, Y):
        rows, found = read((X, target), Pretrained(*CLASSES))
        assert torch.equal(rows.target, HOT)
        assert found == CLASSES
    assert read((X, Y), Pretrained("LABEL_0", "LABEL_1", "LABEL_2"))[1] == [0, 1, 2]
    assert read((X, Y), Pretrained("crane", "emu", "crane"))[1] == ["crane (0)", "emu", "crane (2)"]
    assert read((X, NAMES), Pretrained("OWL", "feline", "EMU"), classes=CLASSES)[1] == CLASSES
    with pytest.raises(ValueError, match="puts 'owl', 'cat' elsewhere than the model"):
        read((X, NAMES), Pretrained("Cat", "Owl", "Emu"), classes=CLASSES)


def changed(values, row, value):
    return [*values[:row], value, *values[row + 1 :]]


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (changed(Y.tolist(), 71, 3), {}, "label 3 in row 71, .* 3 columns are the classes 0 to 2"),
        (changed(Y.tolist(), 71, 3), {"classes": CLASSES}, "label 3 in row 71, .* 0 to 2"),
        (changed(Y.tolist(), 71, -100), {}, "label -100 in row 71"),
        (changed(Y.tolist(), 71, 0.5), {}, "label 0.5 in row 71"),
        (changed(Y.tolist(), 71, float("nan")), {}, "missing value in row 71"),
        (changed(NAMES, 71, ""), {}, "missing value in row 71"),
        (changed(NAMES, 71, "yak"), {"classes": CLASSES}, "label 'yak' in row 71, .* 'owl', 'cat'"),
        (changed(NAMES, 71, "yak"), {}, "gives 3 columns, but the target names 4 classes"),
        (Y + 1, {"classes": ["1", "2", "3"]}, "could be a name or a column"),
        (Y + 2020, {"model": None}, "label 2022 among only 3"),
        (Y, {"classes": [*CLASSES, "yak"]}, "has 3 columns, but the 4 classes are"),
        (Y, {"model": lambda x: x[:, 0]}, r"shape \(N, k\) for task=\"multiclass\""),
        (Y * 0 + 2, {}, "single class: every row has '2'"),
        (["cat"] * 90, {"model": None}, "single class: every row has 'cat'"),
        (one_hot(Y, 4), {}, "target has 4 columns, but the base model gives 3"),
        (changed(list(HOT), 71, torch.ones(3)), {}, "has 3 in row 71; .*multilabel"),
        (HOT * 0.9, {}, "only 0 and 1, but column . has 0.89+.* in row 0"),
        (HOT[:, :, None], {}, r"must have shape \(N,\), or \(N, k\)"),
        (Y, {"task": "multilabel"}, r"shape \(N, k\) for task=\"multilabel\""),
        (LABELS[:, :2], {"task": "multilabel"}, "has 2 columns, but the base model gives 3"),
        (LABELS * 0, {"task": "multilabel"}, "every row has no label"),
        (Y, {"task": "binary"}, 'found 2 in row .*task="multiclass"'),
        (Y > 0, {"task": "binary"}, r'not \(\d+, 3\); .*task="multiclass"'),
        (Y, {"task": "softmax"}, "task must be"),
        (Y > 0, {"task": "binary", "classes": ["no", "yes"]}, "classes= needs task="),
        (Y, {"classes": ["a", "b", "a"]}, "distinct, but repeat 'a'"),
    ],
)
@pytest.mark.parametrize("batched", [False, True])
def test_a_wrong_target_is_named(target, options, message, batched):
    if batched and options.get("task") == "multilabel" and target.ndim == 1:
        batched = False  # the first of these batches would pass for a row
    data = in_batches(target, 16) if batched else (X, target)
    with pytest.raises(ValueError, match=message):
        read(data, **options)


def test_batches_must_agree_in_form():
    with pytest.raises(ValueError, match="differ in form: names and numbers"):
        read(iter([(X[:40], NAMES[:40]), (X[40:], Y[40:])]))


def test_streams_and_the_papers_algorithms_say_that_they_are_binary():
    live = ot.OnlineOmnipredictor(lambda x: x[:, 0])
    for call in (
        lambda: ot.OnlineOmnipredictor(lambda x: x).sample(X),
        lambda: live.update(X, live.sample(X), Y),
        lambda: live.update(X, live.sample(X), LABELS),
        lambda: ot.paper.online_to_batch(None, (X, Y)),
    ):
        with pytest.raises(ValueError, match=r"streams and omnitorch\.paper are binary only"):
            call()
