"""Which model is better, what the verdict calls each fault, and the page that says so."""

from unittest.mock import Mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import stats
from sklearn.metrics import log_loss

import omnitorch as ot
from omnitorch._audit import paired
from omnitorch._audit.sample import read_sample
from omnitorch._measures import Tests as Family
from omnitorch._measures import envelope_at_half, pools
from tests.pages import Page

RNG = np.random.default_rng(0)
TRUTH = RNG.beta(1, 2, 5000)
Y, OLD = RNG.random(5000) < TRUTH, (TRUTH + RNG.normal(0, 0.15, 5000)).clip(0.02, 0.98)


def test_differences_are_paired_and_in_the_users_units():
    amounts = 100 + 900 * np.random.default_rng(1).random(5000)
    loss = ot.losses.CostSensitive(200, amounts)
    report = ot.audit(TRUTH, Y, competitors={"old": OLD, "same": TRUTH}, losses={"dollars": loss})
    logs, dollars, *same = report.comparisons
    assert logs.difference == approx(log_loss(Y, TRUTH) - log_loss(Y, OLD)) and logs.changed is None
    acts = [own > 200 / (200 + amounts) for own in (TRUTH, OLD)]
    new, old = (np.where(own, 200 * ~Y, amounts * Y) for own in acts)
    assert (dollars.competitor, dollars.loss) == ("old", "dollars")
    assert (dollars.cost, dollars.competitor_cost) == approx((new.mean(), old.mean()))
    assert dollars.changed == (acts[0] != acts[1]).sum()
    students = stats.ttest_rel(new, old).confidence_interval()
    assert (dollars.low, dollars.high) == approx(students, abs=0.06 * np.ptp(students))
    assert [(row.low, row.high, row.significant) for row in same] == [(0, 0, False)] * 2
    promised = np.minimum(200 * (1 - TRUTH), amounts * TRUTH).mean()
    assert report.costs[0].promised == approx(promised) and not report.costs[0].significant
    text = " ".join(report.verdict)
    assert f'better than "old": their log-loss is {-logs.difference:.4f} lower' in text
    assert 'cost less under "dollars"' in text and 'nor clearly worse than "same"' in text
    assert 'are worse than "new"' in " ".join(ot.audit(OLD, Y, competitors={"new": TRUTH}).verdict)


def test_a_loss_is_named_and_checked():
    def regret(actions, target):
        return (actions - target).abs()

    report = ot.audit(TRUTH[:50], Y[:50], losses=[regret, ot.losses.ZeroOne(), ot.losses.ZeroOne()])
    assert [row.loss for row in report.costs] == ["regret", "ZeroOne() [1]", "ZeroOne() [2]"]
    with pytest.raises(TypeError, match="not the class ProperLosses"):
        ot.audit(TRUTH, Y, losses=ot.losses.ProperLosses())
    broken = ot.losses.Custom(lambda a, y: 1 / y, best_response=torch.clone)
    with pytest.raises(ValueError, match="'odd' is NaN or infinite"):
        ot.audit(TRUTH[:50], Y[:50], losses={"odd": broken})


def test_the_truths_bound_against_itself_is_small_and_a_lone_bound_says_how_little_it_covers():
    report = ot.audit(TRUTH, Y, competitors=TRUTH)
    assert report.regret_bound < 0.025 and "very little" not in report.verdict[-1]
    assert "says nothing of any other model" in ot.audit(TRUTH[:50], Y[:50]).verdict[-1]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 400), st.sampled_from([1, 2, 9]), st.booleans())
def test_without_its_margin_the_paired_bound_is_just_above_the_samples_regret(
    seed, n, digits, codes
):
    rng = np.random.default_rng(seed)
    own, rival = rng.random((2, n)).round(digits)
    group = rng.random(n) < 0.4
    y, weights = rng.random(n) < (rival + group) / 2, rng.random(n) + 0.1
    (null,) = read_sample(own, y, weights).outputs()
    scores = torch.tensor(rival)[:, None]
    models = list(zip((null.rows.probs, scores[:, 0]), pools(null.rows, scores, True), strict=True))
    family = (
        Family([0, 1], torch.tensor(group).long())
        if codes
        else Family([0], torch.tensor(group)[:, None])
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(paired, "score_margin", margin := Mock(return_value=0))
        patch.setattr(paired, "envelope_at_half", envelope := Mock(wraps=envelope_at_half))
        bound = paired.paired_bound(null, null.units, models, [family], 0.05)
    rivals = np.stack([rival, group, ~group, np.zeros(n), np.ones(n)], 1)
    regret = ot.functional.omniprediction_regret(own, y, rivals, None, weights).item()
    assert regret - 1e-9 <= bound <= regret + 0.1
    cuts, mass = envelope.call_args.args[0], null.rows.mass.numpy()[:, None]
    for place, idle in ((-1, rival[:, None] <= cuts), (1 + codes, group[:, None])):
        gaps = (y[:, None] - cuts) * (1.0 * (own[:, None] <= cuts) - idle)
        terms = mass * (gaps - (mass * gaps).sum(0) / mass.sum())
        variance = (terms**2).sum(0) * n / max(n - 1, 1)
        assert margin.call_args.args[0][place].numpy() == approx(variance, abs=1e-9)


def test_log_loss_is_exact_and_an_infinite_one_is_owned_up_to():
    logits, y = (
        torch.tensor([97.0, -120.0, 14.0, 1.0]).double(),
        torch.tensor([0.0, 1, 0, 1]).double(),
    )
    exact = torch.nn.functional.binary_cross_entropy_with_logits(logits, y).item()
    report = ot.audit(logits, y, from_logits=True)
    assert report.log_loss == approx(exact) and report.log_loss_clipped == 0
    assert ot.audit([1e-30, 1], [1, 1]).log_loss == approx(15 * np.log(10))
    report = ot.audit([0, 1, 0.5], [1, 1, 1], competitors=[0.5, 0, 0.5])
    assert report.log_loss_clipped == 1 and report.comparisons[0].clipped == 2
    assert "On 2 rows, a model gave the outcome a probability of 0" in " ".join(report.verdict)


def test_the_verdict_says_what_failed():
    half, place = np.full(4000, 0.5), np.arange(4000)
    inside, y = place < 2000, place % 2000 < np.where(place < 2000, 1200, 800)
    report = ot.audit(half, y, groups={"g": inside})
    assert report.failed == ["groups"] and report.verdict[0].startswith(
        'The predictions are biased for "g" ('
    )
    assert report.p_value == 2 * report.groups[0].p_value  # one of two checks
    assert "are miscalibrated (" in ot.audit(half / 2, y).verdict[0]
    report = ot.audit(half, y, competitors=0.4 + 0.2 * inside)
    assert "are biased along a competitor's scores (" in report.verdict[0]


@pytest.mark.parametrize(("rate", "error", "tiny"), [(0.5, 0.004, True), (0.002, 0.002, False)])
def test_a_significant_effect_is_tiny_if_it_is_small_beside_the_rate_too(rate, error, tiny):
    p, y = np.full(300_000, rate), np.arange(300_000) < 300_000 * (rate + error)
    report = ot.audit(p, y, groups={"all": p > 0}, competitors={"right": p + error})
    assert report.failed == ["calibration", "competitors", "groups"]
    assert report.verdict[0].count("by a tiny amount") == 2 * tiny
    assert ('worse than "right" by a tiny amount' in report.verdict[2]) == tiny


def test_the_page_answers_first_and_shows_in_a_notebook():
    name = "<img src=x>$a$"
    options = {"competitors": {name: TRUTH}, "losses": {name: ot.losses.ZeroOne()}}
    report = ot.audit(OLD, Y, groups={name: OLD > 0.7}, **options)
    page = Page(report._repr_html_())
    parts = [f'worse than "{name}"', "Who is affected", "What decisions cost", "Every check"]
    assert sorted(parts, key=page.text.index) == parts
    assert all(address.startswith("data:") for address in page.addresses)
    assert "details" in page.tags and not page.tags & {"html", "body", "script"}
    assert report.to_html().startswith("<!doctype html>")
