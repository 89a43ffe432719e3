"""Best responses beat every other action, and losses decompose within the paper's bounds."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from omnitorch import functional as F
from omnitorch import losses as ls

PROBS = torch.arange(201, dtype=torch.float64) / 200
UNIT = torch.arange(1001, dtype=torch.float64) / 1000
ZEROS, ONES = torch.zeros(1), torch.ones(1)
LOSSES = [
    (ls.Squared(), UNIT),
    (ls.Absolute(), UNIT),
    (ls.ZeroOne(), UNIT),
    (ls.Log(0.01), UNIT),
    (ls.Hinge(), 6 * UNIT - 3),
    (ls.VShaped(0.3), UNIT),
    (ls.CostSensitive(false_positive=1, false_negative=5), UNIT),
    (ls.CostSensitive(0, 0), UNIT),
    (ls.GLM(), 20 * UNIT - 10),
    (ls.GLM("linear", bounds=(0.2, 0.7)), UNIT / 2 + 0.2),
    (ls.GLM("poisson"), 20 * UNIT - 10),
    (ls.GLM(torch.cosh, bounds=(-1, 1)), 2 * UNIT - 1),
    (ls.CostTable([[0, 10], [1, 1], [9, 9], [4, 0]]), torch.arange(4.0).double()),
    (ls.Custom(lambda a, y: torch.sin(7 * a + 2 * y) * (1 + y)), UNIT),
    (ls.Custom(lambda a, y: (a - 9 * y).abs(), actions=[0, 4, 9]), torch.tensor([0.0, 4, 9])),
]


def expected_loss(loss, actions, probs):
    return (1 - probs) * loss(actions, ZEROS) + probs * loss(actions, ONES)


@pytest.mark.parametrize(("loss", "actions"), LOSSES, ids=lambda x: type(x).__name__)
def test_no_action_beats_the_best_response(loss, actions):
    least = expected_loss(loss, actions, PROBS[:, None]).amin(1)
    assert (expected_loss(loss, loss.best_response(PROBS).double(), PROBS) <= least + 1e-12).all()
    assert_close(loss.discrete_derivative(actions), loss(actions, ONES) - loss(actions, ZEROS))
    assert loss.best_response(PROBS.reshape(3, -1).half()).shape == (3, 67)


@pytest.mark.parametrize(
    ("loss", "values"),
    [
        (ls.Squared(), [0.0625, 0.5625]),
        (ls.Absolute(), [0.25, 0.75]),
        (ls.ZeroOne(), [0, 1]),
        (ls.Log(), [-math.log(0.75), -math.log(0.25)]),
        (ls.Hinge(), [1.25, 0.75]),
        (ls.VShaped(0.25), [-0.25, 0.75]),
        (ls.CostSensitive(2, 4), [0.5, 3]),
        (ls.GLM(), [math.log1p(math.exp(0.25)), math.log1p(math.exp(-0.25))]),
    ],
)
def test_values_at_a_quarter(loss, values):
    assert loss([0.25, 0.25], [0, 1]).tolist() == pytest.approx(values)


def test_log_loss_is_bounded_in_single_precision():
    assert ls.Log(1e-12)(torch.tensor([1.0]), [0]).item() == pytest.approx(-math.log(1e-12))


def test_costs_may_differ_per_row():
    missed = torch.tensor([1.0, 3.0, 20.0])
    table = torch.stack([torch.tensor([[0, cost], [1, 0]]) for cost in missed])
    for loss in [
        ls.CostSensitive(1, missed.numpy()),
        ls.CostTable(table),
        ls.Custom(lambda a, y: a * (1 - y) + missed * (1 - a) * y),
    ]:
        assert loss.best_response([0.3, 0.3, 0.04]).tolist() == [0, 1, 0]
        assert loss([0, 0, 1], [1, 1, 0]).tolist() == [1, 3, 1]
        regret = F.omniprediction_regret(
            [0.3, 0.3, 0.04], [0, 9, 1], [1, 1, 1], loss, ignore_index=9
        )
        assert regret.item() == 9.5
    with pytest.raises(ValueError, match="per-row costs has 3, the input has 2"):
        ls.CostSensitive(1, missed).best_response([0.5, 0.5])


@pytest.mark.parametrize(
    "function",
    [
        lambda a, y: np.square(np.asarray(a) - np.asarray(y)),
        lambda a, y: math.pow(a, 2) if y == 0 else math.pow(1 - a, 2),
        lambda a, y: -y * a.log() - (1 - y) * (1 - a).log(),
        torch.nn.BCELoss(reduction="none"),
        torch.nn.MSELoss(),
    ],
)
def test_any_way_of_writing_a_proper_loss_responds_with_the_probability(function):
    assert_close(ls._as_loss(function).best_response(PROBS), PROBS, atol=6e-4, rtol=0)


def test_a_closed_form_replaces_the_search():
    loss = ls.Custom(lambda a, y: (a - 50 * y) ** 2, best_response=lambda p: 50 * p)
    assert loss.best_response([0.5]).item() == 25


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ls.CostSensitive(-1, 1), "false_positive must not be negative"),
        (lambda: ls.CostSensitive([1, 2], [1, 2, 3]), "mismatched lengths"),
        (lambda: ls.CostTable([[1], [2]]), "shape"),
        (lambda: ls.CostTable([[0, 1], [1, 0]])([0.5], [1]), "integers 0 to 1"),
        (lambda: ls.Squared().best_response([1.5]), r"\[0, 1\]"),
        (lambda: ls.Squared()([0.5, 0.5], [0, 1, 1]), "mismatched lengths"),
        (lambda: ls.Custom(lambda a, y: a * torch.nan).best_response([0.5]), "every action"),
        (lambda: ls.Custom(lambda a, y: a * UNIT).best_response([0.5, 0.5]), "per-row costs"),
        (lambda: ls.GLM("probit"), "family"),
        (lambda: ls._as_loss(ls.Squared), r"write Squared\(...\)"),
        (lambda: ls._as_loss_class("proper"), "loss class"),
        (lambda: ls._as_loss_class([]), "empty"),
        (lambda: ls.LipschitzLosses().decompose(ls.VShaped(0.31)), "is not in"),
        (lambda: ls.ProperLosses().decompose(ls.Log()), "is not in"),
        (lambda: ls.FiniteLosses([ls.Squared()]).decompose(ls.ZeroOne()), "is not in"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def check_decomposition(losses, loss, norm, points=()):
    found = losses.decompose(loss)
    scores = torch.rand(2000, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    points = torch.tensor([0.0, 1.0, *points], dtype=torch.float64)
    scores = torch.cat([scores, points, points.nextafter(points + 1).clamp(max=1)])
    wanted = ls._as_loss(loss).discrete_derivative(scores)
    assert (found(scores) - wanted).abs().max() <= losses.epsilon + 1e-9
    assert found.norm <= norm + 1e-9
    assert losses.coefficient_norm == pytest.approx(norm)
    assert losses.basis(scores.reshape(2, -1)).abs().max() <= 1
    return found


SLOPES = st.lists(st.floats(-1, 1), min_size=14, max_size=14).map(lambda s: np.reshape(s, (2, 7)))


def piecewise_linear(slopes):
    knots, heights = np.arange(8) / 7, np.c_[[0, 0], slopes.cumsum(1) / 7]
    return lambda a, y: np.where(y, *(np.interp(a, knots, row) for row in heights))


@given(SLOPES)
def test_lipschitz_losses_decompose(slopes):
    check_decomposition(ls.LipschitzLosses(epsilon=0.03), piecewise_linear(slopes), 4)
    check_decomposition(
        ls.ConvexLipschitzLosses(epsilon=0.03), piecewise_linear(np.sort(slopes)), 4
    )
    check_decomposition(ls.BoundedVariationLosses(epsilon=0.3), piecewise_linear(slopes), 3)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=4))
def test_mixtures_of_v_shaped_losses_decompose_with_their_jumps_in_place(cuts):
    def mixture(a, y):
        return sum(ls.VShaped(v)(a, y) for v in cuts) / len(cuts)

    found = check_decomposition(ls.ProperLosses(), mixture, 2, cuts)
    assert len(found.coefficients) <= len(cuts) + 1


def test_glm_and_finite_classes_decompose_exactly():
    assert check_decomposition(ls.GLMLosses(), ls.GLM(), 1).coefficients.tolist() == [-1]
    finite = ls._as_loss_class([ls.Squared(), ls.CostSensitive(1, 5), lambda a, y: a * y])
    found = check_decomposition(finite, ls.CostSensitive(1, 5), 5)
    assert found.coefficients.tolist() == [0, 5, 0]


def test_a_threshold_is_plus_one_at_its_knot():
    assert ls.LipschitzLosses(epsilon=1).basis([0.5]).tolist() == [[-1, 1, 1]]
