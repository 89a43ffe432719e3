"""Python and the command line each use what the other has fitted."""

import json

import numpy as np
import pandas as pd
import pytest

import omnitorch as ot
from tests.cli.conftest import loans, omnitorch, refusal
from tests.cli.test_predict import SAVED, predict
from tests.frames.cases import patients


def test_python_reads_a_frame_for_a_predictor_of_the_command_line(predictor, table):
    omni, new = ot.load(predictor), loans(200, seed=1)
    expected = predict(predictor, new).frame().probability
    np.testing.assert_allclose(omni(pd.read_csv("new.csv").iloc[:, ::-1]), expected, atol=1e-6)
    options = {"score": "risk", "groups": "region", "ignore": ["truth", "mass"]}
    x = ot.TableDataModule(table, "y", **options).encode("new.csv")
    np.testing.assert_allclose(omni(x), expected, atol=1e-6)
    with pytest.raises(ValueError, match=r"'risk': '1\.5' in row 0 is not a score"):
        omni(new.assign(risk=1.5))


def test_and_for_one_of_version_1():
    frame = pd.read_csv(SAVED / "table_v1.csv")
    omni = ot.load(SAVED / "table_v1.safetensors")
    np.testing.assert_allclose(omni(frame.iloc[:, ::-1]), frame.probability, atol=1e-4)


def test_the_command_line_reads_a_file_for_a_predictor_of_python():
    frame, y, truth = patients(600)
    frame["big"], scores = 2**60 + frame.visits, truth**2
    omni = ot.fit(None, (frame, y), scores=scores, output="probs", groups="ward", max_epochs=1)
    omni.save("omni")
    found = predict("omni", frame.assign(old=scores), "--score", "old").frame().probability
    np.testing.assert_allclose(found, omni(frame, scores), atol=1e-5)
    assert "--score" in refusal("predict", "omni", "new.csv")


def test_an_identifier_in_a_sorted_table_is_left_out_and_dates_and_rare_levels_are_used():
    frame, y, truth = patients(2000)
    frame = frame.assign(y=y, truth=truth, p=0.5, zip=frame.visits.map("0{}134".format))
    frame = frame.sort_values("y").assign(customer=np.arange(2000) + 100_000)
    frame.drop(columns="truth").to_csv("t.csv", index=False)
    data = json.dumps({"path": "t.csv", "target": "y", "score": "p"})
    result = omnitorch("fit", "--data", data, "--trainer.max_epochs", 1, "--output", "omni")
    assert "'customer' is left out" in result.err
    found = predict("omni", frame.assign(customer=200_000)).frame().probability
    assert np.abs(found - frame.truth.to_numpy()).mean() < 0.08
    np.testing.assert_allclose(ot.load("omni")(pd.read_csv("new.csv")), found, atol=1e-6)


def test_groups_of_dates_are_periods_and_spellings_are_named():
    frame, y, truth = patients(600)
    sex = np.resize(["Male", "male", "Female"], 600)
    frame.assign(y=y, p=truth, seen=frame.seen.dt.date, sex=sex).to_csv("t.csv", index=False)
    result = omnitorch(
        "audit", "t.csv", "--score", "p", "--target", "y", "--json", "--group", "seen", "sex"
    )
    assert json.loads(result.out)["groups_tested"] == 11 + 3
    assert result.err.count("'Male', 'male'") == 1


@pytest.mark.parametrize("form", ["${:,.2f}", "${:,.0f}", "{:.2f} €"])
@pytest.mark.filterwarnings("ignore:group column")
def test_amounts_as_text_are_numbers_on_both_sides(form):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"p": 0.5, "income": rng.integers(500, 9000, 400).astype(float)})
    y = rng.random(400) < frame.income / 9000
    text = frame.assign(income=frame.income.map(form.format))
    omni = ot.fit(None, (text, y), groups="income", max_epochs=1)
    expected = ot.fit(None, (frame, y), groups="income", max_epochs=1)(frame)
    np.testing.assert_array_equal(omni(text), expected)
    np.testing.assert_allclose(omni(text.iloc[0].to_dict()), expected[:1], atol=1e-6)
    omni.save("omni")
    np.testing.assert_allclose(predict("omni", text).frame().probability, expected, atol=1e-5)
    with pytest.raises(ValueError, match=r"'income': '£3' in row 1 stands among amounts in '\$'"):
        omni({"p": [0.5, 0.5], "income": ["$2", "£3"]})


def test_a_predictor_of_the_command_line_reads_amounts_in_a_frame(predictor):
    omni, new = ot.load(predictor), loans(50, seed=1)
    text = new.assign(income=new.income.map("${:,.2f}".format, na_action="ignore"))
    np.testing.assert_allclose(omni(text), omni(new.round({"income": 2})), atol=1e-6)
