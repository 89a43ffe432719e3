import copy
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import omnitorch as ot
from omnitorch._cli import predict as _predict
from omnitorch._tables import delimited as _delimited
from tests.cli.conftest import loans, omnitorch, refusal

SAVED = Path(__file__).parent / "saved"


def predict(predictor, frame, *options):
    frame.to_csv("new.csv", index=False)
    return omnitorch("predict", predictor, "new.csv", *options)


def test_probabilities_near_the_truth_and_decisions_that_follow_them(predictor):
    new = loans(seed=1)
    out = predict(predictor, new, "--cost", "1:4", "--cost", "mass:2").frame()
    assert list(out) == [*new, "probability", "decision_1_4", "decision_mass_2"]
    assert out.truth.equals(new.truth)
    assert (out.probability - new.truth).abs().mean() < 0.05 < (new.risk - new.truth).abs().mean()
    assert (out.decision_1_4 == (out.probability > 1 / 5)).all()
    assert (out.decision_mass_2 == (out.probability > new.mass / (new.mass + 2))).all()


def test_columns_are_matched_by_name_and_chunks_change_nothing(predictor, monkeypatch):
    new = loans(12_000, seed=1)
    whole = predict(predictor, new, "--keep").frame()
    assert list(whole) == ["probability"]
    monkeypatch.setattr(_delimited, "_BLOCK_CHARACTERS", 1)
    monkeypatch.setattr(_predict, "_MATRIX_CELLS", 9999)
    other = new.iloc[:, ::-1].drop(columns="y").rename(columns=str.title).assign(note="x" * 40)
    parts = predict(predictor, other.assign(Region=new.region.str.upper()), "--keep").frame()
    np.testing.assert_allclose(parts.probability, whole.probability, atol=1e-5)


def test_unseen_categories_and_missing_values(predictor):
    new = loans(4).assign(region=["east", "", "north", "north"], income=[1e30, None, None, 5e4])
    result = predict(predictor, new.assign(probability="mine"))
    out = result.frame()
    assert out.omnitorch_probability.between(0, 1).all() and (out.probability == "mine").all()
    assert "'region' in 2 rows" in result.err


def test_parquet_keeps_its_types(predictor):
    new = loans(50).assign(when=pd.Timestamp("2024-01-31"), tags=[[1, 2]] * 50)
    new.to_parquet("new.parquet")
    assert omnitorch("predict", predictor, "new.parquet", "-o", "out.parquet").status == 0
    out = pd.read_parquet("out.parquet")
    pd.testing.assert_frame_equal(out[list(new)], pd.read_parquet("new.parquet"))
    for result in (predict(predictor, new), omnitorch("predict", predictor, "new.parquet")):
        np.testing.assert_allclose(out.probability, result.frame().probability, rtol=1e-6)


def test_a_late_bad_row_leaves_the_old_output(predictor, monkeypatch):
    monkeypatch.setattr(_predict, "_MATRIX_CELLS", 999)
    new = loans(500).astype({"income": object})
    new.loc[450, "income"] = "lots"
    new.to_csv("new.csv", index=False)
    Path("out.csv").write_text("old")
    line = refusal("predict", predictor, "new.csv", "-o", "out.csv")
    assert "column 'income', row 451 (line 452): 'lots'" in line
    assert Path("out.csv").read_text() == "old" and len(list(Path().iterdir())) == 2


def test_mistakes(predictor, table):
    loans(5).drop(columns="income").to_csv("new.csv", index=False)
    assert "no column 'income'" in refusal("predict", predictor, "new.csv")
    assert "overwrite the input" in refusal("predict", predictor, table, "-o", table)
    assert "overwrite the input" in refusal("predict", predictor, table, "-o", predictor)
    assert "cannot load" in refusal("predict", table, predictor)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda extras: extras.clear(), "not fitted on a table"),
        (lambda extras: extras["table"].update(version=2), "upgrade"),
        (lambda extras: extras["table"].update(groups=7), "damaged"),
        (lambda extras: extras["table"]["features"][0].update(spread=0), "damaged"),
        (lambda extras: extras["table"]["groups"][0].update(labels=[1]), "damaged"),
        (lambda extras: extras["table"]["features"].pop(), "features"),
    ],
)
def test_the_stored_encoding_is_checked(damage, cause):
    loaded, table = ot.load(SAVED / "table_v1.safetensors"), SAVED / "table_v1.csv"
    loaded._extras = copy.deepcopy(loaded._extras)
    damage(loaded._extras)
    loaded.save("damaged.safetensors")
    assert cause in refusal("predict", "damaged.safetensors", table)


def test_predict_needs_no_lightning_and_ends_quietly_in_a_pipe(predictor):
    loans(20_000).assign(größe=1).to_csv("new.csv", index=False)
    command = [sys.executable, "-X", "importtime", "-m", "omnitorch", "predict", predictor]
    with (
        open("err", "w") as err,
        subprocess.Popen(
            [*command, "new.csv"],
            stdout=subprocess.PIPE,
            stderr=err,
            env=os.environ | {"PYTHONIOENCODING": "ascii"},
        ) as process,
    ):
        assert process.stdout.readline().endswith(",größe,probability\n".encode())
        process.stdout.close()
    err = Path("err").read_text()
    assert process.returncode == 141 and "Traceback" not in err and "BrokenPipe" not in err
    assert " lightning" not in err and " torchmetrics" not in err


def test_a_file_saved_with_version_1_of_the_encoding_gives_the_same_predictions():
    out = omnitorch("predict", SAVED / "table_v1.safetensors", SAVED / "table_v1.csv").frame()
    np.testing.assert_allclose(out.omnitorch_probability, out.probability, atol=1e-4)


def test_python_and_the_command_line_agree(table):
    data = ot.TableDataModule(table, "y", score="risk", groups="region", features=["income"])
    x, y, weights = data.split("train")
    omni = ot.fit(data=(x, y), weights=weights, max_epochs=1, **data.options)
    data.attach(omni)
    omni.save("omni.safetensors")
    out = omnitorch("predict", "omni.safetensors", table).frame()
    torch.testing.assert_close(torch.tensor(out.probability).float(), omni(data.encode(table)))
