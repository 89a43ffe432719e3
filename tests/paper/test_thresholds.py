"""Proper losses need a threshold between any two values that a hypothesis takes."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import omnitorch as ot
from omnitorch import paper
from omnitorch._game import online_basis
from omnitorch.hypotheses import Finite
from tests.streams import play

PROPER = {"hypotheses": Finite(), "losses": ot.losses.ProperLosses()}
LOW, HIGH = 0.51001, 0.51002


def narrow(rows=600):
    """One hypothesis that ranks the rows well, and hardly moves."""
    generator = torch.Generator().manual_seed(0)
    high = torch.rand(rows, generator=generator) < 0.5
    y = torch.bernoulli(torch.where(high, 0.9, 0.1), generator=generator)
    return torch.where(high, HIGH, LOW)[:, None], y


def worst_threshold(preds, y, h):
    signs = torch.where(h <= h.unique(), 1.0, -1.0)
    return float(((y - preds) @ signs).abs().max()) / len(y)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ot.OnlineOmnipredictor(horizon=600, **PROPER),
        lambda: ot.OnlineOmnipredictor(horizon=600, thresholds=[LOW, HIGH], **PROPER),
        lambda: ot.OnlineOmnipredictor(learner=paper.MultiplicativeWeights(), **PROPER),
        lambda: paper.OnlineMultiaccuracy(**PROPER),
        lambda: paper.OnlineMultiaccuracy(thresholds=[LOW], **PROPER),
    ],
)
def test_a_stream_sees_a_hypothesis_that_hardly_moves_and_reports_its_true_error(build):
    (h, y), live = narrow(), build()
    error = worst_threshold(play(live, h, y), y, h)
    assert error < 0.13  # a forecaster that is blind to it has 0.4
    assert live.errors()["multiaccuracy_error"] == pytest.approx(error, abs=1e-5)


@pytest.mark.parametrize("losses", [ot.losses.ProperLosses(), ot.losses.BoundedVariationLosses()])
def test_the_offline_mixture_and_the_weak_learner_see_it(losses):
    h, y = narrow()
    mixture = paper.online_to_batch(None, (h, y), hypotheses=Finite(), losses=losses)
    assert worst_threshold(mixture(h), y, h) < 0.15
    learner = paper.MultiplicativeWeights(losses=losses)
    for rows, labels in zip(h.split(6), (2 * y - 1).split(6), strict=True):
        learner.update(rows, labels)
    assert (learner(h) * (2 * y - 1)).mean() > 0.7


def test_the_offline_mixture_cuts_at_every_value_until_there_are_too_many():
    h = torch.rand(3000, 8, generator=torch.Generator().manual_seed(0))
    y = h[:, 0].round()

    def cover(hypotheses, **options):
        mixture = paper.online_to_batch(None, (hypotheses, y), rounds=4, **PROPER, **options)
        return mixture.summary["cover"]

    assert cover(h[:, :1]) == len(h[:, 0].unique())
    # Each hypothesis's last cut is the same constant function.
    assert cover(h) == 4096 - 7
    assert cover(h, max_cuts=None) == sum(len(own.unique()) for own in h.T) - 7


def test_room_is_left_for_values_that_come_late(tmp_path):
    live, (h, y) = ot.OnlineOmnipredictor(drift=False, **PROPER), narrow(2000)
    play(live, torch.rand(1000, 1, generator=torch.Generator()), y[:1000], 20)
    live.save(tmp_path / "live")
    resumed = ot.load(tmp_path / "live")
    preds = play(live, h, y, 20)
    assert torch.equal(play(resumed, h, y, 20), preds)
    assert worst_threshold(preds[1000:], y[1000:], h[1000:]) < 0.1


@given(st.integers(0, 1000), st.integers(1, 9))
def test_a_new_threshold_inherits_the_payoff_that_it_would_have_had(seed, batch):
    generator = torch.Generator().manual_seed(seed)
    scores = torch.rand(12, generator=generator)[torch.randint(12, (30, 2), generator=generator)]
    labels, basis = torch.randn(30, generator=generator), online_basis(PROPER["losses"], None)
    totals = torch.zeros(basis(scores).shape[1])
    for rows, own in zip(scores.split(batch), labels.split(batch), strict=True):
        growth = basis.grown(rows)
        growth.inherit(totals)
        basis = growth.basis
        totals += own @ basis(rows)
    assert torch.allclose(totals, labels @ basis(scores), atol=1e-5)
    assert all(torch.isin(scores[:, i], basis.cuts[i]).all() for i in range(2))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"thresholds": [0.5]}, "needs losses=ProperLosses"),
        ({"thresholds": [0.5], "losses": ot.losses.LipschitzLosses()}, "needs losses=Proper"),
        ({"thresholds": [1.5], **PROPER}, r"thresholds must lie in \[0, 1\]"),
        ({"thresholds": [float("nan")], **PROPER}, "thresholds contains NaN"),
    ],
)
def test_bad_thresholds_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        ot.OnlineOmnipredictor(**settings)
