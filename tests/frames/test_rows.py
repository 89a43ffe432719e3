"""Which rows belong together: ids, and the indexes of pandas objects."""

import uuid

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

import omnitorch as ot
from omnitorch._predictor import ModelAdapter, read_rows
from tests.frames.cases import assert_same, native, patients

FRAME, Y, TRUTH = patients(200)
WHO = np.arange(200) % 37


def together(ids):
    return np.asarray(ids)[:, None] == np.asarray(ids)[None]


@pytest.mark.parametrize(
    "ids",
    [
        WHO,
        WHO / 2,
        torch.tensor(WHO) + 2**62,
        [f"p{n}" for n in WHO],
        [(n // 5, str(n % 5)) for n in WHO],
        [uuid.UUID(int=int(n)) for n in WHO],
        pd.Categorical(WHO),
        pl.Series(WHO.astype(str)),
        pd.to_datetime(WHO, unit="D"),
        pd.to_datetime(WHO, unit="ms"),
    ],
)
def test_ids_of_any_type(ids):
    np.testing.assert_array_equal(together(native(FRAME, ids=ids)[1].ids), together(WHO))


def test_a_column_of_ids_is_no_feature_and_a_missing_id_is_a_row_of_its_own():
    frame = FRAME.assign(who=np.where(np.arange(200) < 10, np.nan, WHO))
    first, rest = frame[:50], frame[50:].astype({"who": int})
    adapter = ModelAdapter(flatten=False)
    rows = read_rows(adapter, iter([(first, Y[:50]), (rest, Y[50:])]), ids="who")
    np.testing.assert_array_equal(together(rows.ids), together(frame.who) | np.eye(200, dtype=bool))
    assert_same(rows.view, adapter(FRAME))
    assert native(frame, ids="who", weights=WHO > 0)[1].ids.equal(rows.ids[WHO > 0])
    with pytest.raises(ValueError, match="no column 'whom'"):
        native(frame, ids="whom")


@pytest.mark.parametrize("size", [200, 30])
def test_a_key_holds_the_ids_only_if_it_is_named(size):
    x = torch.rand(200, 2, generator=torch.Generator().manual_seed(0))
    whole = {"x": x, "y": Y, "ids": torch.tensor(WHO)}
    batches = [{key: own[i : i + size] for key, own in whole.items()} for i in range(0, 200, size)]
    data, adapter = whole if size == 200 else batches, ModelAdapter()
    assert read_rows(ModelAdapter(), data).view.features.shape[1] == 3
    rows = read_rows(adapter, data, ids="ids")
    assert rows.view.features.equal(x) and rows.ids.equal(native(x, ids=WHO)[1].ids)
    assert adapter(*adapter.inputs_of(whole, None)).features.equal(x)


LABELS = np.arange(200) * 3 + 1
LABELLED = FRAME.set_axis(LABELS)


def shuffled(values, index=LABELS, seed=1):
    return pd.Series(values, index).sample(frac=1, random_state=seed)


def test_series_are_put_in_the_order_of_the_frame():
    given = {"weights": 1 + TRUTH, "scores": 4 * TRUTH - 2, "ids": WHO}
    _, plain = native(FRAME, Y, **given)
    adapter, rows = native(
        LABELLED, shuffled(Y), **{k: shuffled(v, seed=2) for k, v in given.items()}
    )
    assert_same([*rows.view, rows.target, rows.weights], [*plain.view, plain.target, plain.weights])
    assert rows.ids.equal(plain.ids)
    assert_same(adapter(*adapter.inputs_of(LABELLED, shuffled(given["scores"]))), plain.view)


@pytest.mark.parametrize("index", [range(200), -LABELS, pd.date_range("2024-01-01", periods=200)])
@pytest.mark.filterwarnings("error")
def test_an_index_that_says_nothing_of_the_frames_goes_by_position(index):
    assert native(LABELLED, pd.Series(Y, index))[1].target.tolist() == Y.tolist()


@pytest.mark.parametrize(
    ("frame", "y"),
    [
        (FRAME, shuffled(Y, range(200))),
        (FRAME.sample(frac=1, random_state=0), pd.Series(Y)),
        (LABELLED, shuffled(Y, LABELS + 30)),
        (FRAME.set_axis(WHO), shuffled(Y, WHO)),
    ],
)
def test_indexes_that_could_mean_two_things_are_refused(frame, y):
    with pytest.raises(ValueError, match=r"index.* of target .*to_numpy"):
        native(frame, y)


def test_the_metrics_and_the_audit_align_too():
    preds, other = pd.Series(TRUTH, LABELS), TRUTH**2
    error = ot.functional.multiaccuracy_error
    assert error(preds, shuffled(Y), groups={"w": shuffled(WHO % 3, seed=2)}) == error(
        TRUTH, Y, groups={"w": WHO % 3}
    )
    found = ot.audit(
        preds,
        shuffled(Y),
        groups=LABELLED[["smokes"]][::-1],
        competitors={"old": shuffled(other, seed=2)},
        weights=shuffled(1 + TRUTH, seed=3),
    )
    groups = {"smokes": FRAME.smokes.to_numpy()}
    plain = ot.audit(TRUTH, Y, groups=groups, competitors={"old": other}, weights=1 + TRUTH)
    assert str(found) == str(plain)
    with pytest.raises(ValueError, match="index of features"):  # whose order have the preds?
        ot.audit(TRUTH, shuffled(Y), features=LABELLED)
