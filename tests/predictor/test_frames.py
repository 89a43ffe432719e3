"""Predictors that were fitted on frames, as their users call them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import omnitorch as ot
from omnitorch.hypotheses import Finite, Stumps
from tests.frames.cases import LIBRARIES, assert_same, native, patients

from ..versions import needs_strict_export

FRAME, Y, _ = patients()
NEW, _, TRUTH = patients(300, seed=1)
NUMBERS = pd.DataFrame(np.random.default_rng(0).normal(size=(1500, 3)), columns=["c", "a", "b"])
QUICK = {"max_epochs": 1, "hypotheses": Stumps()}


@pytest.fixture(scope="module")
def omni():
    return ot.fit(None, (FRAME, Y), groups=["ward"], **QUICK)


def test_it_learns_from_every_kind_of_column(omni):
    assert np.abs(omni(NEW).numpy() - TRUTH).mean() < 0.07 < 0.2 < np.abs(Y.mean() - TRUTH).mean()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    order=st.permutations([*NEW, "spare"]),
    spare=st.sampled_from([1.5, "text", None, [[1]] * 300]),
    levels=st.none() | st.permutations(["north", "south", "west", "unused"]),
    library=st.sampled_from(list(LIBRARIES)),
)
def test_order_spare_columns_and_types_change_no_prediction(omni, order, spare, levels, library):
    frame = NEW.assign(spare=spare)[order]
    frame = frame if levels is None else frame.astype({"ward": pd.CategoricalDtype(levels)})
    assert omni(LIBRARIES[library](frame)).equal(omni(NEW))


def test_rows_as_dicts_and_series_and_no_rows(omni):
    expected = omni(NEW[:1])
    for row in (NEW.iloc[0][::-1], NEW.iloc[0].to_dict(), NEW[:1].to_dict("list"), {"x": NEW[:1]}):
        assert omni(row).equal(expected)
    assert omni(NEW[:0]).shape == (0,)


def test_files_and_pickles_hold_the_encoder(omni, tmp_path):
    omni.save(tmp_path / "omni")
    loaded = [ot.load(tmp_path / "omni"), ot.load(tmp_path / "omni", groups=["ward"])]
    for twin in (*loaded, pickle.loads(pickle.dumps(omni))):
        assert twin(NEW.iloc[:, ::-1]).equal(omni(NEW))
    with pytest.raises(ValueError, match="group columns are 'ward'"):
        ot.load(tmp_path / "omni", groups=["smokes"])


def test_groups_take_the_forms_of_the_audit():
    expected = native(FRAME, groups=["ward"])[1].view
    for groups in ("ward", FRAME.ward, FRAME[["ward"]], {"ward": FRAME.ward}, FRAME.columns[1:2]):
        assert_same(native(FRAME, groups=groups)[1].view, expected)
    for groups in (FRAME.visits > 2, {"old": FRAME.age > 60}):
        with pytest.raises(ValueError, match="differs from the frame's column"):
            native(FRAME, groups=groups)
    with pytest.raises(TypeError, match="names of columns"):
        native(FRAME, groups=np.zeros((1500, 2)))
    with pytest.raises(TypeError, match="'ward', but x is a Tensor"):
        native(NUMBERS.to_numpy(), groups="ward")


def test_a_function_gets_numbers_as_the_fits_tensor_with_identifiers_but_not_ids():
    seen = []
    frame = NUMBERS.assign(row_id=np.arange(1500), who=np.arange(1500) // 2)
    with pytest.warns(UserWarning, match="'row_id' is left out"):
        omni = ot.fit(lambda x: seen.append(x) or x[:, 0], (frame, Y), ids="who", **QUICK)
    tensor = torch.tensor(frame.drop(columns="who").to_numpy())
    assert omni(frame[["b", "row_id", "a", "c"]].assign(note="x")).equal(omni(tensor))
    assert all(x.equal(tensor) for x in seen) and len(seen) == 3
    assert omni(pd.DataFrame(tensor.numpy())).equal(omni(tensor))
    with pytest.raises(ValueError, match="missing values of 'c'"):
        omni(frame.assign(c=np.nan))


def test_a_function_gets_any_other_frame_and_cannot_change_it():
    def model(frame):
        assert list(frame) == list(FRAME)
        frame["visits"] = frame["visits"] - 2.0
        return frame["visits"]

    before = NEW.copy()
    omni = ot.fit(model, (FRAME, Y), **QUICK)
    assert omni(NEW.iloc[:, ::-1].assign(spare=1)).equal(omni(NEW)) and NEW.equals(before)
    with pytest.raises(TypeError) as refusal:
        ot.fit(torch.nn.Linear(5, 1), (FRAME, Y))
    assert "'ward'" in refusal.value.__notes__[0]


def test_a_classifier_gets_the_columns_that_it_was_trained_on():
    hot = make_column_transformer((OneHotEncoder(), ["ward"]), ("passthrough", ["smokes"]))
    frame = FRAME.assign(who=np.arange(1500) // 3)
    models = [
        make_pipeline(hot, LogisticRegression()).fit(frame, Y),
        LogisticRegression().fit(FRAME[["visits", "smokes"]], Y),
    ]
    for model in models:
        omni = ot.fit(model, (frame, Y), ids="who", **QUICK)
        logits = model.decision_function(NEW.assign(who=0)[model.feature_names_in_])
        np.testing.assert_allclose(omni.viewer(NEW.iloc[:, ::-1]).logits, logits, atol=1e-5)


def test_finite_tests_and_the_papers_algorithms():
    north = (FRAME.ward == "north").to_numpy(np.float32)
    omni = ot.fit(None, (FRAME, Y), hypotheses=Finite(lambda f: f.ward == "north"), max_epochs=1)
    assert omni(FRAME).equal(ot.fit(None, (north, Y), hypotheses=Finite(), max_epochs=1)(north))
    wards, hot = FRAME[["ward"]], pd.get_dummies(FRAME.ward.fillna("")).to_numpy(np.float32)
    omni = ot.fit(None, (wards, Y), hypotheses=Finite(), max_epochs=1)
    assert omni(FRAME).equal(ot.fit(None, (hot, Y), hypotheses=Finite(), max_epochs=1)(hot))
    boosted = ot.paper.boost(None, (FRAME, Y))
    assert np.corrcoef(boosted(NEW.iloc[:, ::-1]), TRUTH)[0, 1] > 0.6


@pytest.mark.parametrize(
    "route", ["export", pytest.param("strict", marks=needs_strict_export), "onnx"]
)
@pytest.mark.filterwarnings("ignore")
def test_a_frame_of_numbers_exports_with_its_gaps_categories_and_groups(route):
    frame = FRAME[["visits", "age", "smokes"]].astype({"visits": "category", "smokes": float})
    omni = ot.fit(None, (frame, Y), groups=["smokes", "age"], **QUICK)
    frame = NEW[list(frame)].assign(visits=NEW.visits * 2)
    x, shapes = (
        torch.tensor(frame.to_numpy(np.float32)),
        ({0: torch.export.Dim("rows", max=2**31)},),
    )
    if route == "onnx":
        run = torch.onnx.export(omni, (x[:5],), dynamic_shapes=shapes, dynamo=True, verbose=False)
        found = run(x)[0]
    else:
        options = {"dynamic_shapes": shapes, "strict": route == "strict"}
        found = torch.export.export(omni, (x[:5],), **options).module()(x)
    torch.testing.assert_close(found, omni(frame), atol=1e-5, rtol=0)


def test_frames_among_several_inputs_go_by_name():
    omni = ot.fit(lambda a, b: a[:, 0] - b[:, 1], (NUMBERS, -NUMBERS, Y), **QUICK)
    assert omni((NUMBERS[["a", "b", "c"]], -NUMBERS.iloc[:, ::-1])).equal(omni((NUMBERS, -NUMBERS)))
    with pytest.raises(ValueError, match="no column 'b'"):
        omni((NUMBERS, NUMBERS[["c", "a"]]))


def test_keys_go_by_name():
    x = {name: torch.tensor(NUMBERS[name].to_numpy()) for name in NUMBERS}
    omni = ot.fit(lambda batch: next(iter(batch.values())), (x, Y), **QUICK)
    assert omni({"spare": x["a"], **dict(reversed(x.items()))}).equal(omni(x))
    renamed = {"c": x["c"], "a": x["a"], "z": x["b"]}
    live = ot.OnlineOmnipredictor()
    live.sample(x)
    optional = ot.fit(lambda a, b=0: a + b, (x, Y), features=lambda a: a, **QUICK)
    for predictor in (omni, live, optional):
        with pytest.raises(ValueError, match="no key 'b'"):
            predictor(renamed)
    assert optional({"a": x["a"], "b": x["b"]}).equal(optional(x))
    with pytest.raises(ValueError, match=r"keys differ.*'z'"):
        ot.fit(None, [{**x, "y": Y}, {**renamed, "y": Y}])


@pytest.mark.parametrize(
    "sparse",
    [scipy.sparse.coo_matrix, scipy.sparse.csc_array, lambda x: torch.tensor(x).to_sparse()],
)
def test_sparse_matrices_are_their_dense_values(sparse):
    dense = NUMBERS.clip(lower=1).to_numpy(np.float32) - 1
    omni = ot.fit(None, (sparse(dense), Y), **QUICK)
    assert omni(sparse(dense)).equal(ot.fit(None, (dense, Y), **QUICK)(dense))


def test_a_sparse_matrix_that_is_too_large_says_what_to_do():
    with pytest.raises(ValueError, match=r"too large to make dense.*features="):
        ot.fit(None, (scipy.sparse.csr_matrix((1500, 10**6)), Y))
