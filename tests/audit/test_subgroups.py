import json

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pytest import approx

import omnitorch as ot
from benchmarks.audit_problems import planted
from omnitorch._audit.conditions import partitions
from omnitorch._audit.features import read_features
from omnitorch._audit.rules import Rules
from omnitorch._audit.sample import read_sample
from omnitorch._audit.subgroups import find_subgroups
from tests.frames.cases import LIBRARIES, patients

STUMPS = ot.hypotheses.Stumps()


def read(preds, y, features):
    sample = read_sample(preds, y)
    return sample.outputs(), partitions(read_features(features, sample, None).named)


def search(preds, y, features):
    return find_subgroups(*read(preds, y, features), 0.05)


def meets(column, condition):
    _, operator, value = condition
    if operator.endswith("missing"):
        return column.isna() == (operator == "is missing")
    return {"<=": column.le, ">": column.gt, "=": column.eq}[operator](value)


@pytest.mark.parametrize("kind", ["numeric", "categorical"])
def test_four_percent_of_the_rows_off_by_ten_points_are_named_first(kind):
    rng, named = np.random.default_rng(0), 0
    for _ in range(10):
        preds, y, frame, inside = planted(kind, 6, rng)
        first, *others = search(preds, y, frame)
        shared = (first.mask & inside).sum() / (first.mask | inside).sum()
        named += first.significant and shared > 0.5 and not others
    assert named >= 8


@pytest.mark.parametrize("library", ["pandas", "Polars"])
def test_a_subgroup_is_named_in_the_users_terms_and_gives_its_rows(library):
    frame, y, truth = patients(6000)
    wrong = (frame.ward == "west") & (frame.visits > 2)
    preds, weights = np.where(wrong, truth / 3, truth), np.arange(6000) % 3
    features = LIBRARIES[library](frame)
    report = ot.audit(preds, y, features=features, weights=weights, hypotheses=STUMPS)
    (found,) = report.subgroups
    inside = wrong.to_numpy() & (weights > 0)
    assert found.name == "visits > 2 and ward = west" and (found.mask == inside).all()
    assert found.rows == inside.sum() and found.share == approx(weights[inside].sum() / 6000)
    rates = [np.average(own[inside], weights=weights[inside]) for own in (preds, y)]
    assert [found.predicted, found.observed] == approx(rates) and found.bias > found.margin
    assert f'biased for "{found.name}"' in report.verdict[0] and found.name in str(report)
    (written,) = json.loads(json.dumps(report.to_dict()))["subgroups"]
    assert written["conditions"][1] == {"column": "ward", "operator": "=", "value": "west"}


def test_separate_subgroups_are_each_given_once():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(40_000, 5)), columns=list("abcde"))
    frame["twin"] = frame.a + rng.normal(0, 0.1, 40_000)
    parts = [(frame.a > 0.7) & (frame.b > 0.3), frame.c < -1.3, (frame.d > 1) & (frame.e < 0)]
    preds = rng.uniform(0.25, 0.6, 40_000)
    found = search(preds, rng.random(40_000) < preds + [0.2, -0.15, 0.15] @ np.array(parts), frame)
    assert len(found) == 3
    for part in map(np.asarray, parts):
        assert max((own.mask & part).sum() / (own.mask | part).sum() for own in found) > 0.75


def test_a_bias_in_all_rows_is_not_put_down_to_some_but_a_hot_spot_is():
    rng = np.random.default_rng(0)
    x, preds, uniform = (
        rng.normal(size=(10_000, 3)),
        rng.uniform(0.1, 0.5, 10_000),
        rng.random(10_000),
    )
    report = ot.audit(preds, uniform < preds + 0.1, features=x, hypotheses=STUMPS)
    assert report.subgroups == [] and "no subgroup that stands out" in str(report)
    (found,) = search(preds, uniform < preds + 0.1 + 0.2 * (x[:, 1] > 1.28), x)
    assert found.conditions[0][:2] == ("features[:, 1]", ">") and found.share == approx(
        0.1, abs=0.02
    )


def test_predictions_that_are_far_too_sure_get_no_subgroups_from_noise():
    rng = np.random.default_rng(0)
    assert search(np.full(5000, 0.001), rng.random(5000) < 0.3, rng.normal(size=(5000, 5))) == []


def test_a_range_of_one_column_is_one_subgroup():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.integers(20, 40, 4000)})
    y = rng.random(4000) < np.where(frame.age.between(28, 30), 0.6, 0.3)
    assert [own.name for own in search(np.full(4000, 0.3), y, frame)] == ["27 < age <= 30"]


def test_the_rules_share_no_more_than_the_whole_level():
    frame, y, truth = patients(500)
    nulls, columns = read(truth, y, frame)
    rules = Rules(nulls, columns)
    singles = [
        (c, own) for c, column in enumerate(columns) for own in range(len(column.conditions))
    ]
    every = [(own,) for own in singles] + [(a, b) for a in singles for b in singles if a < b]
    assert 0.95 < sum(2 / rules.tests(rule, kind) for rule in every for kind in (0, 1)) <= 1
    assert Rules(nulls * 3, columns).tests(every[0]) == approx(3 * rules.tests(every[0]))


def test_among_many_columns_the_promising_ones_are_paired():
    preds, y, frame, inside = planted("numeric", 120, np.random.default_rng(0), 4000, bias=0.5)
    first = search(preds, y, frame.iloc[:, ::-1])[0]
    assert first.significant and (first.mask & inside).sum() > 0.8 * max(first.rows, inside.sum())


VALUES = st.floats(-1e12, 1e12) | st.sampled_from([0.0, 0.1, 45.0, np.nan])


@settings(max_examples=60, deadline=None, derandomize=True)
@given(arrays(np.float64, st.integers(4, 300), elements=VALUES), st.sampled_from(["f4", "f8"]))
def test_every_condition_picks_the_rows_that_it_names(values, dtype):
    words = np.array(["a", "b", None])[np.nan_to_num(values).astype(np.int64) % 3]
    frame = pd.DataFrame({"x": values.astype(dtype), "word": words, "flag": values > 0})
    for column in read(np.full(len(frame), 0.5), np.zeros(len(frame)), frame)[1]:
        for place, condition in enumerate(column.conditions):
            assert (column.rows(place) == meets(frame[condition.column], condition)).all()


def test_the_ids_column_is_no_feature_and_constant_features_have_no_subgroups():
    frame = pd.DataFrame({"who": np.arange(200) // 4, "same": 1.0})
    y = torch.arange(200) < 100
    report = ot.audit(np.full(200, 0.5), y, features=frame, ids="who", hypotheses=STUMPS)
    assert report.ids == 50 and report.subgroups == []


def first_subgroup(column, inside, bias=0.2):
    rng = np.random.default_rng(0)
    preds = rng.uniform(0.2, 0.5, len(column))
    frame = pd.DataFrame({"c": column, "noise": rng.normal(size=len(column))})
    first = search(preds, rng.random(len(column)) < preds + bias * inside, frame)[0]
    assert first.significant
    return first


@pytest.mark.parametrize(("rows", "period"), [(20_000, 2), (40_000, 3)])
def test_a_column_that_repeats_in_row_order_is_searched(rows, period):
    column = np.arange(rows) % period
    assert np.array_equal(first_subgroup(column, column == period - 1).mask, column == period - 1)


def test_a_flag_that_is_one_or_blank_is_searched():
    flagged = np.random.default_rng(1).random(8000) < 0.04
    first = first_subgroup(np.where(flagged, 1, np.nan), flagged, 0.3)
    assert first.name == "c is not missing" and np.array_equal(first.mask, flagged)


@pytest.mark.parametrize("as_text", [False, True])
def test_a_period_of_time_is_named_by_its_date(as_text):
    days = pd.Series(pd.date_range("2015-01-01", "2024-12-31").repeat(3))
    first = first_subgroup(days.astype(str) if as_text else days, days.dt.year == 2024)
    ((column, operator, value),) = first.conditions
    assert (column, operator) == ("c", ">") and "2023-12" < value < "2024-02"
    assert np.array_equal(first.mask, days > value)
