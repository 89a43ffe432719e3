"""Every function equals its definition, and the paper's relations between them hold."""

import numpy as np
import pytest
import torch
from hypothesis import given
from pytest import approx
from scipy.spatial import ConvexHull
from torchmetrics.functional.classification import binary_calibration_error

from omnitorch import functional as F
from omnitorch import losses as ls

from . import reference as ref
from .reference import SAMPLES, close, wavy

CLASSES = [
    ls.ProperLosses(),
    ls.BoundedVariationLosses(),
    ls.LipschitzLosses(),
    ls.ConvexLipschitzLosses(),
    ls.GLMLosses(),
    [ls.Squared(), ls.ZeroOne(), ls.VShaped(0.25), ls.CostSensitive(0.2, 0.8)],
]


@pytest.mark.parametrize("name", ref.CALIBRATION)
@given(SAMPLES)
def test_calibration_errors_equal_their_definitions(name, sample):
    p, y, w, _ = sample
    assert getattr(F, name)(p, y, w).item() == close(ref.CALIBRATION[name](p, y, w))
    assert getattr(F, name)(p, y).item() == close(ref.CALIBRATION[name](p, y, np.ones_like(w)))


@given(SAMPLES)
def test_multiaccuracy_and_weighted_errors_equal_brute_force(sample):
    p, y, w, h = sample
    r = ref.residuals(p, y, w)
    tests = np.stack([h, 1 - 2 * h, h > 0.5], axis=1)
    assert F.multiaccuracy_error(p, y, tests, w).item() == close(abs(r @ tests).max())
    labelled = F.multiaccuracy_error(p, y, weights=w, groups={"h": h})
    assert labelled.item() == close(abs(ref.by_level(h, r)[1]).max())
    weighted = F.weighted_calibration_error(p, y, [torch.cos, lambda q: q > 0.5], w)
    assert weighted.item() == close(max(abs(r @ np.cos(p)), abs(r @ (p > 0.5))))

    scores = {"wide": 100 * h - 70, "wavy": np.sin(9 * h)}
    worst = F.worst_test(p, y, scores, w, thresholds=True)
    assert worst.error == close(max(ref.thresholds(s, r) for s in scores.values()))
    assert worst.correlation == close(np.where(scores[worst.name] <= worst.threshold, r, -r).sum())


@given(SAMPLES)
def test_errors_of_loss_classes_equal_linear_programmes(sample):
    p, y, w, h = sample
    r = ref.residuals(p, y, w)
    for losses, expected in [
        (None, ref.proper(h, r)),
        (ls.BoundedVariationLosses(), ref.bounded_variation(h, r)),
        (ls.LipschitzLosses(), 2 * ref.lipschitz(h, r)),
        (ls.GLMLosses(), abs(h @ r)),
    ]:
        assert F.hypothesis_oi_error(p, y, h, losses, w).item() == close(expected)
    assert F.omniprediction_regret(p, y, h, weights=w).item() == close(
        ref.proper_regret(p, y, w, h)
    )
    assert F.decision_oi_error(p, y, weights=w).item() == close(ref.proper(p, r))
    rising = max(abs(r[p >= v].sum()) for v in p)
    assert F.decision_oi_error(p, y, ls.GLMLosses(), w).item() == close(rising)


@given(SAMPLES)
def test_errors_of_given_losses_equal_brute_force(sample):
    p, y, w, h = sample
    losses = [ls.Squared(), ls.CostSensitive(1, 3)]
    written_out = [
        (lambda a, o: (a - o) ** 2, p),
        (lambda a, o: a * (1 - o) + 3 * (1 - a) * o, 1.0 * (p > 0.25)),
    ]

    def gap(loss, a):
        return abs(np.average(loss(a, y) - p * loss(a, 1) - (1 - p) * loss(a, 0), weights=w))

    both = np.stack([h, 1 - h], axis=1)
    pairs = [(loss, own, other) for loss, own in written_out for other in both.T]
    assert F.decision_oi_error(p, y, losses, w).item() == close(max(gap(*x) for x in written_out))
    assert F.hypothesis_oi_error(p, y, both, losses, w).item() == close(
        max(gap(loss, other) for loss, _, other in pairs)
    )
    assert F.omniprediction_regret(p, y, both, losses, w).item() == close(
        max(np.average(loss(own, y) - loss(other, y), weights=w) for loss, own, other in pairs)
    )


@given(SAMPLES)
def test_regret_is_at_most_calibration_plus_multiaccuracy(sample):
    p, y, w, h = sample
    proper = F.proper_calibration_error(p, y, w) + 1e-12
    for losses in CLASSES:
        decision = F.decision_oi_error(p, y, losses, w)
        hypothesis = F.hypothesis_oi_error(p, y, h, losses, w)
        assert F.omniprediction_regret(p, y, h, losses, w) <= decision + hypothesis + 1e-12
        assert decision <= proper
    multiaccuracy = F.multiaccuracy_error(p, y, h, w, thresholds=True)
    assert F.omniprediction_regret(p, y, h, weights=w) <= proper + 2 * multiaccuracy


@given(SAMPLES)
def test_v_shaped_values_are_within_a_factor_of_two(sample):
    p, y, w, _ = sample
    base_rate = np.full_like(p, np.average(y, weights=w))
    for v_shaped, full in [
        (F.threshold_calibration_error(p, y, w), F.proper_calibration_error(p, y, w)),
        (ref.v_shaped_regret(p, y, w, base_rate), F.u_calibration_error(p, y, w)),
        (
            F.calibration_decision_loss(p, y, w),
            ref.proper_regret(p, y, w, ref.frequencies(p, y, w)),
        ),
    ]:
        assert v_shaped - 1e-8 <= full <= 2 * v_shaped + 1e-8


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_proper_error_of_many_rows_equals_the_convex_hull(seed, dtype):
    p, y = wavy(100_000, seed)
    p = p.astype(dtype)
    levels, index = np.unique(p.astype(float), return_inverse=True)
    below = np.r_[0, np.bincount(index, y - p).cumsum()] / len(p)
    sums, found = 2 * below - below[-1], []
    for sign in (1, -1):
        heights = np.maximum(sign * sums, abs(below[-1]))
        points = np.c_[np.r_[0, levels, levels, 1, 0.5], np.r_[heights, heights, -1]]
        a, b, c = ConvexHull(points).equations.T
        found.append((-(a[b > 0] / 2 + c[b > 0]) / b[b > 0]).min())
    assert F.proper_calibration_error(p, y).item() == close(2 * max(found))
    assert F.threshold_calibration_error(p, y).item() == close(abs(sums).max())


def test_binned_l1_is_the_usual_expected_calibration_error():
    p, y = map(torch.tensor, wavy(2000, 2))
    expected = binary_calibration_error(p, y.long(), n_bins=15).item()
    assert F.l1_calibration_error(p, y, bins=15).item() == approx(expected, abs=1e-6)


def epochs(predictions, frequencies):
    """Rows of equal weight for each epoch, with the given frequency of outcome 1."""
    q = np.asarray(frequencies)
    return np.tile(predictions, 2), np.repeat([1, 0], len(q)), np.r_[q, 1 - q]


@pytest.mark.parametrize("k", [20, 200])
def test_example_of_alternating_bias_separates_l1_and_decision_loss_from_proper(k):
    i = np.arange(1, 2 * k + 1)
    odd = i % 2 == 1
    sample = epochs(i / (2 * k), np.where(i <= k, odd * i / k, np.where(odd, 1, (i - k) / k)))
    assert F.proper_calibration_error(*sample) <= 2 / k
    assert F.l1_calibration_error(*sample).item() == close(0.25)
    assert F.calibration_decision_loss(*sample) >= 0.1


@pytest.mark.parametrize("m", [10, 100])
def test_example_of_steady_bias_separates_proper_from_linf_and_decision_loss(m):
    sample = epochs(np.arange(m) / m, np.arange(1, m + 1) / m)
    assert F.threshold_calibration_error(*sample).item() == close(1 / m)
    assert F.proper_calibration_error(*sample).item() == close(2 / m)
    assert F.linf_calibration_error(*sample).item() == close(1 / m**2)
    assert F.calibration_decision_loss(*sample).item() == close(2 / m**2)


def test_example_of_timid_predictions_separates_proper_from_u_calibration():
    sample = [0.1, 0.9], [0, 1]
    assert F.u_calibration_error(*sample).item() == close(0)
    assert F.threshold_calibration_error(*sample).item() == close(0.1)
    assert F.proper_calibration_error(*sample).item() == close(0.2)


@pytest.mark.parametrize("eps", [1e-2, 1e-5])
def test_example_of_a_small_step_separates_proper_from_smooth(eps):
    sample = [0.5 + eps, 0.5 - eps], [0, 1]
    assert F.smooth_calibration_error(*sample).item() == close(eps * (0.5 + eps))
    assert F.proper_calibration_error(*sample).item() == close(1 + 2 * eps)
