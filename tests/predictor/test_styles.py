"""New rows reach the user's model as the fit's frame did, in whatever form they come."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import omnitorch as ot

RNG = np.random.default_rng(0)
WARDS = ["west", "north", "south"]
FRAME = pd.DataFrame(
    {
        "blood sugar": RNG.normal(size=400),
        "age": np.where(np.arange(400) % 9, RNG.normal(size=400), np.nan),
        "ward": pd.Categorical(RNG.choice(WARDS, 400), WARDS),
    }
)
Y = RNG.random(400) < 0.1 + 0.4 * (FRAME.ward == "west") + 0.4 * (FRAME["blood sugar"] > 0)
FORMS = {
    "text": lambda rows: rows.astype({"ward": object}),
    "other codes": lambda rows: rows.astype({"ward": str}).astype({"ward": "category"}),
    "Polars": pl.from_pandas,
    "Arrow": pa.Table.from_pandas,
    "columns": lambda rows: rows.to_dict("list"),
    "one row": lambda rows: {**rows.iloc[0].to_dict(), "age": None},
}


class ByPosition:
    """Like LightGBM, it has underscores for spaces, and ignores the names that it is given."""

    feature_names_in_ = ("blood_sugar", "age", "ward")

    def predict_proba(self, rows):
        assert rows.iloc[:, 1].dtype == float
        yes = 1 / (1 + np.exp(rows.iloc[:, 2].cat.codes - rows.iloc[:, 0]))
        return np.stack([1 - yes, yes], axis=1)


def trained(kind):
    if kind == "lightgbm":
        return pytest.importorskip(kind).LGBMClassifier(n_estimators=5, verbose=-1).fit(FRAME, Y)
    if kind == "xgboost":
        model = pytest.importorskip(kind).XGBClassifier(n_estimators=5, enable_categorical=True)
        return model.fit(FRAME, Y)
    return ByPosition() if kind == "classifier" else lambda rows: rows.ward.cat.codes / 2 - 1


@pytest.mark.parametrize("kind", ["classifier", "function", "lightgbm", "xgboost"])
def test_a_loaded_predictor_gives_the_same_for_every_form(kind, tmp_path):
    model = trained(kind)
    omni = ot.fit(model, (FRAME, Y), max_epochs=0)
    omni.save(tmp_path / "omni")
    loaded, expected = ot.load(tmp_path / "omni", model=model), omni(FRAME[:20])
    for name, form in FORMS.items():
        found = loaded(form(FRAME[:20]))
        assert torch.allclose(found, expected[: len(found)], atol=1e-6), name


def test_a_model_that_reads_by_position_gets_its_own_order():
    right = ot.fit(ByPosition(), (FRAME, Y), max_epochs=0)
    swapped = FRAME[["age", "blood sugar", "ward"]]
    assert torch.equal(ot.fit(ByPosition(), (swapped, Y), max_epochs=0)(FRAME), right(FRAME))
    with pytest.raises(ValueError, match="no column 'age', which the ByPosition was trained on"):
        ot.fit(ByPosition(), (swapped.rename(columns={"age": "years"}), Y))


def test_an_unseen_level_moves_no_code():
    seen = []

    def model(rows):
        seen.append(rows.ward.cat.codes.tolist())
        return np.zeros(len(rows))

    omni = ot.fit(model, (FRAME, Y), max_epochs=0)
    omni(FRAME[:3].assign(ward=["east", "south", None]))
    assert seen[-1] == [3, 2, -1]


def test_a_fit_without_names_reads_a_named_frame_by_position():
    named = FRAME[["blood sugar", "age"]].fillna(0)
    omni = ot.fit(lambda x: x[:, 0], (pd.DataFrame(named.to_numpy()), Y), max_epochs=0)
    assert torch.equal(omni(named), omni(named.to_numpy()))
