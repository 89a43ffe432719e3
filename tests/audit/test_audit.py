"""The audit finds what is planted, stays quiet on noise, and reports safely."""

import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from scipy import stats

import omnitorch as ot
from omnitorch._audit.bounds import margin
from omnitorch._measures.levels import levels_of
from omnitorch._measures.reading import read_predictions
from omnitorch._measures.suprema import over_thresholds

F = ot.functional
HOSTILE = "_$\\bad{$ \x1b[31m\n<b>"


@pytest.fixture(scope="module")
def planted():
    """Calibrated overall, but off by 0.1 in a direction that the first feature decides."""
    rng = np.random.default_rng(0)
    x, p = rng.normal(size=(4000, 3)), rng.choice([0.2, 0.4, 0.7], 4000)
    truth = p + 0.1 * np.sign(x[:, 0])
    y = rng.random(4000) < truth
    inputs = {
        "groups": {HOSTILE: x[:, 0] > 0, "town": rng.choice(["a", "b"], 4000)},
        "competitors": {HOSTILE: truth},
        "weight_functions": [torch.cos],
    }
    return p, y, x, inputs, ot.audit(p, y, features=x, hypotheses=ot.hypotheses.Stumps(), **inputs)


def test_values_are_those_of_the_functions(planted):
    p, y, _, inputs, report = planted
    found = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    needs = {
        "multiaccuracy_error": "groups",
        "weighted_calibration_error": "weight_functions",
        "hypothesis_oi_error": "competitors",
        "omniprediction_regret": "competitors",
    }
    bare = ot.audit(p, y).to_dict()
    for name in set(F.__all__) - {"worst_test", "top_label_calibration_error"}:
        extra = {needs[name]: inputs[needs[name]]} if name in needs else {}
        assert found[name] == approx(getattr(F, name)(p, y, **extra).item(), abs=1e-12)
        assert bare[name] == (None if extra else found[name])
    binned = found["findings"]["binned_l1_calibration_error"]["value"]
    assert binned == approx(F.l1_calibration_error(p, y, bins=15).item())
    assert found["rows"] == 4000 and found["significant"] and not bare["significant"]


def test_the_planted_bias_is_found_and_named(planted):
    *_, report = planted
    worst = report.groups[0]
    assert worst.name == HOSTILE and worst.bias == approx(0.1, abs=0.02)
    assert [group.significant for group in report.groups] == [True, False, False]
    assert 0.05 < report.multiaccuracy_lower_bound < 0.1
    assert report.findings["omniprediction_regret"].value < report.regret_bound
    for finding in report.findings.values():
        assert finding.significant == (finding.value > finding.detectable)
    assert (
        "lower bound" in str(report) and "does not cover the auditor's class" in report.verdict[-1]
    )
    assert "\x1b" not in str(report)


def test_the_default_auditor_finds_an_interaction_and_leaves_global_state_alone():
    rng = np.random.default_rng(0)
    x, p = rng.normal(size=(2000, 2)), np.full(2000, 0.5)
    state = torch.get_rng_state()
    found = ot.audit(p, rng.random(2000) < 0.5 + 0.3 * np.sign(x.prod(1)), features=x)
    assert 0.15 < found.multiaccuracy_lower_bound < 0.3
    assert found.to_dict()["multiaccuracy_error"] == found.findings["auditor"].value
    assert ot.audit(p, rng.random(2000) < 0.5, features=x).multiaccuracy_lower_bound == 0
    assert torch.equal(state, torch.get_rng_state())


def test_plots_render_users_text_literally_and_without_pyplot(planted, monkeypatch):
    p, y, *_, report = planted
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    residuals, costs = report.plot_residuals(), report.plot_costs("$mine_{$")
    for figure in (residuals, costs, report.plot_reliability(), report.plot_groups()):
        figure.savefig(io.BytesIO(), format="svg")
    assert residuals.axes[0].lines[-1].get_ydata()[-1] == approx((y - p).mean())
    assert costs.legends[0].get_texts()[1].get_text().startswith("_$\\bad{$")
    cuts, drawn = costs.axes[0].lines[0].get_data()
    assert drawn == approx([np.where(p > v, v * ~y, (1 - v) * y).mean() for v in cuts])


@pytest.mark.parametrize(
    ("rows", "p", "positives"), [(30, 0.01, 3), (200, 0.5, 120), (5000, 0.1, 430)]
)
def test_a_groups_p_value_is_the_exact_binomial_one_to_within_a_count(rows, p, positives):
    everyone = {"all": np.ones(rows, bool)}
    (group,) = ot.audit(np.full(rows, p), np.arange(rows) < positives, groups=everyone).groups
    beyond = stats.binom.sf([positives - 1, positives - 2], rows, p)
    short = stats.binom.cdf([positives, positives + 1], rows, p)
    exact, one_count_nearer = 2 * np.minimum(beyond, short)
    assert exact <= group.p_value <= one_count_nearer


def test_the_margin_covers_all_thresholds_without_much_to_spare():
    rng = np.random.default_rng(0)
    p = rng.random(2000)
    samples = [read_predictions(p, rng.random(2000) < p, None, False, None) for _ in range(400)]
    errors = [over_thresholds(levels_of(rows)) for rows in samples]
    found = margin(samples[0].residuals, 2000, 0.05, walks=1, sums=0)
    assert np.quantile(errors, 0.95) < found < 1.2 * np.quantile(errors, 0.95)


def test_ignored_rows_logits_and_the_scale_of_weights_do_not_matter():
    rng = np.random.default_rng(0)
    p, y, w = rng.choice([0.25, 0.5], 100), rng.integers(0, 2, 100), rng.integers(1, 4, 100)
    frame = pd.DataFrame({"kind": pd.Categorical(rng.choice(["u", "v", None], 100))})
    plain = ot.audit(p[5:], y[5:], weights=w[5:], groups=frame[5:])
    y[:5] = -1
    other = ot.audit(
        np.log(p / (1 - p)),
        y,
        weights=w * 2.0**300,
        groups=frame,
        from_logits=True,
        ignore_index=-1,
    )
    assert other.rows == 95 and {g.name for g in other.groups} == {
        "kind=u",
        "kind=v",
        "kind=(missing)",
    }
    assert str(other) == str(plain)


@pytest.mark.parametrize(
    ("p", "y", "significant"),
    [([0.5], [1], False), ([0, 1] * 9, [0, 1] * 9, False), ([0, 1] * 9, [1] * 18, True)],
)
def test_degenerate_rows_give_a_finite_report(p, y, significant):
    groups = {"none": np.zeros(len(p), bool), "each": np.arange(len(p))}
    report = ot.audit(p, y, groups=groups, competitors=p)
    assert json.loads(json.dumps(report.to_dict(), allow_nan=False))["significant"] == significant
    assert report.groups_tested == len(p)


def test_weights_may_span_all_floats():
    report = ot.audit([0.5] * 4, [0, 1, 0, 1], weights=[1e300, 1e-300, 1e300, 1e-300])
    assert report.rows == 4 and report.base_rate == approx(0) and not report.significant


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": {"g": [1]}}, "group 'g' has 1"),
        ({"features": [[0.0], [np.nan]]}, "features contains NaN"),
        ({"features": [[0.0], [1.0]]}, "too few rows"),
        ({"competitors": [2.0, 0.0]}, "competitors must lie"),
        ({"confidence": 95}, "confidence"),
        ({"weights": [0, 0]}, "no rows"),
        ({"hypotheses": ot.hypotheses.Stumps()}, "needs features"),
        ({"ids": [1]}, "ids has 1"),
        ({"ids": "patient"}, "needs a frame as features="),
        ({"losses": {"log-loss": ot.losses.Log()}}, "always compared"),
        ({"losses": ot.losses.CostTable(np.eye(3))}, "multiclass"),
        ({"classes": ["a", "b"]}, "classes= needs task="),
        ({"task": "many"}, "task must be"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        ot.audit([0.5, 0.5], [0, 1], **options)
