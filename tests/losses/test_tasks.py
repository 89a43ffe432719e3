"""Decisions on several classes and labels equal brute force, and a misfit is refused."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import nll_loss, one_hot
from torch.testing import assert_close

from omnitorch import losses as ls

CLASSES, LABELS = "multiclass", "multilabel"
THREE = ls.CostTable([[0, 1, 1], [1, 0, 1], [1, 1, 0], [0.3, 0.3, 0.3]])
PROBS = torch.tensor([[0.1, 0.8, 0.1], [0.5, 0.3, 0.2]])


def sample(rows, classes, seed=0):
    generator = torch.Generator().manual_seed(seed)
    probs = (2 * torch.randn(rows, classes, generator=generator)).double().softmax(1)
    return probs, torch.randint(classes, (rows,), generator=generator), generator


def check_against(loss, costs, probs, target):
    """``costs[row][action][outcome]`` is what the loss should charge."""
    expected = [
        [sum(c * p for c, p in zip(line, row, strict=True)) for line in table]
        for table, row in zip(costs.tolist(), probs.tolist(), strict=True)
    ]
    actions = ls._decide(loss, probs, CLASSES)
    assert actions.tolist() == np.argmin(expected, axis=1).tolist()
    promised = ls._promised(loss, actions, probs, CLASSES)
    assert promised.tolist() == pytest.approx(np.min(expected, axis=1))
    real = [float(table[a][y]) for table, a, y in zip(costs, actions, target, strict=True)]
    assert ls._incurred(loss, actions, target, CLASSES).tolist() == pytest.approx(real, abs=1e-6)


@given(st.integers(1, 9), st.integers(1, 5), st.integers(2, 5), st.integers(0, 99))
def test_tables_and_functions_equal_brute_force(rows, count, classes, seed):
    probs, target, generator = sample(rows, classes, seed)
    each = torch.randn(rows, count, classes, generator=generator).double()
    fixed, choices = each[0], range(count)
    for loss in [
        ls.CostTable(fixed),
        ls.Custom(lambda a, y: fixed[a, y], actions=choices),
        ls.Custom(lambda a, y: fixed.tolist()[int(a)][int(y)], actions=choices),
    ]:
        check_against(loss, fixed.expand_as(each), probs, target)
        assert_close(ls._cost_tables(ls._as_loss_class(loss), classes), [fixed])
    for loss in [
        ls.CostTable(each),
        ls.Custom(lambda a, y: each[torch.arange(rows), a, y], actions=choices),
        ls.Custom(lambda a, y: each[torch.arange(len(y)), a, y], actions=choices),
    ]:
        check_against(loss, each, probs, target)


@pytest.mark.parametrize(
    ("loss", "cost"),
    [
        (ls.ZeroOne(), lambda a, y: a != y),
        (lambda a, y: (a - y).abs(), lambda a, y: abs(a - y)),
        (torch.nn.MSELoss(), lambda a, y: (a - y) ** 2),
    ],
)
def test_the_actions_are_the_classes_by_default(loss, cost):
    probs, target, _ = sample(40, 5)
    table = torch.tensor([[cost(a, y) for y in range(5)] for a in range(5)]).double()
    check_against(ls._as_loss(loss), table.expand(40, 5, 5), probs, target)
    assert_close(ls._cost_tables(ls._as_loss_class([loss, ls.Log()]), 5), [table])


def test_actions_may_be_any_numbers_and_an_infinite_one_is_never_chosen():
    loss = ls.Custom(lambda a, y: (a - y) ** 2 / (a != 1), actions=[0.5, 1, 1.25])
    assert loss.best_response(PROBS, task=CLASSES).tolist() == [1.25, 0.5]
    assert ls._cost_tables(ls._as_loss_class(loss), 3)[0].shape == (2, 3)


def test_a_tie_goes_to_the_lower_action_despite_rounding():
    for classes in range(3, 40):
        table = ls.CostTable(0.7 * (1 - np.eye(classes)))
        assert table.best_response(np.full((1, classes), 1 / classes)).item() == 0


def test_scoring_rules_are_the_usual_ones():
    probs, target, _ = sample(30, 4)
    own = ls.Custom(lambda a, y: nll_loss(a.log(), y, reduction="none"), best_response=lambda p: p)
    log, entropy = nll_loss(probs.log(), target, reduction="none"), -(probs * probs.log()).sum(1)
    for loss, real, promised in [
        (ls.Log(1e-12), log, entropy),
        (own, log, entropy),
        (ls.Squared(), (probs - one_hot(target)).square().sum(1), 1 - probs.square().sum(1)),
    ]:
        assert_close(ls._decide(loss, probs, CLASSES), probs)
        assert_close(loss(probs, target, task=CLASSES), real)
        assert_close(ls._promised(loss, probs, probs, CLASSES), promised)
    assert ls.Log()([[1.0, 0.0]], [1], task=CLASSES).item() == pytest.approx(-math.log(1e-4))


def test_two_columns_are_two_probabilities_unless_the_task_is_given():
    probs, table = sample(50, 2)[0], ls.CostTable([[0, 10], [1, 1], [4, 0]])
    each = table.best_response(probs)
    assert each.shape == (50, 2)
    assert torch.equal(table.best_response(probs, task=CLASSES), each[:, 1])


AMOUNTS = torch.arange(1.0, 7)


@pytest.mark.parametrize(
    "loss",
    [
        ls.Log(),
        ls.Hinge(),
        ls.CostSensitive(2, AMOUNTS),
        ls.CostTable([[0, 10], [1, 1], [4, 0]]),
        ls.Custom(lambda a, y: (a - y) ** 2),
        ls.Custom(lambda a, y: 2 * a * (1 - y) + AMOUNTS * (1 - a) * y, actions=[0, 1]),
    ],
    ids=lambda loss: type(loss).__name__,
)
@pytest.mark.parametrize("labels", [1, 6])
def test_a_binary_loss_applies_to_each_label(loss, labels):
    probs, target = torch.rand(2, 6, labels, generator=torch.Generator().manual_seed(0))
    target = target.round()
    actions = ls._decide(loss, probs, LABELS)
    assert_close(actions.T, torch.stack([loss.best_response(column) for column in probs.T]))
    real, promised = 0, 0
    for a, y, p in zip(actions.T, target.T, probs.T, strict=True):
        own = p * loss(a, [1]) + (1 - p) * loss(a, [0])
        assert_close(ls._promised(loss, a, p, "binary"), own)
        real, promised = real + loss(a, y), promised + own
    assert_close(ls._incurred(loss, actions, target, LABELS), real)
    assert_close(ls._promised(loss, actions, probs, LABELS), promised)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: THREE.best_response([0.2, 0.3, 0.5]), r"shape \(N, k\)"),
        (lambda: THREE.best_response([[0.5, 0.5]]), "3 outcomes, but there are 2 classes"),
        (lambda: THREE.best_response([[0.5, 0.5, 0.5]]), "sum to 1, but .* 1.5 in row 0"),
        (lambda: THREE.best_response(PROBS, task=LABELS), "only task='multiclass'"),
        (lambda: THREE.best_response(PROBS, task="classes"), "task must be one of"),
        (lambda: ls._decide(THREE, PROBS, "binary"), "only task='multiclass'"),
        (lambda: THREE.discrete_derivative([0]), "only task='multiclass'"),
        (lambda: ls.FiniteLosses([THREE]).basis([0.5]), "only task='multiclass'"),
        (lambda: THREE([0, 1], [0, 3]), "integers 0 to 2, but found 3 in row 1"),
        (lambda: THREE([0, 1], [0, -1]), "found -1 in row 1"),
        (lambda: THREE([0, 4], [0, 1]), "integers 0 to 3, but found 4"),
        (lambda: THREE([0, 1], [[1, 0, 0], [0, 1, 0]]), "one-hot"),
        (lambda: THREE([0, 1], [0, 1, 2]), "mismatched lengths"),
        (lambda: ls.CostTable(torch.ones(3, 2, 3)).best_response(PROBS), "per-row costs has 3"),
        (lambda: ls.CostSensitive().best_response(PROBS, task=CLASSES), "outcomes 0 and 1"),
        (lambda: ls.Absolute()([0], [2], task=CLASSES), "outcomes 0 and 1"),
        (lambda: ls.Log()([0, 1], [0, 1], task=CLASSES), r"actions of Log.* \(N, k\)"),
        (lambda: ls.Log()(PROBS, [0, 3], task=CLASSES), "integers 0 to 2"),
        (lambda: ls.Log()(PROBS, [0, 1], task=LABELS), r"target must have shape \(2, 3\)"),
        (lambda: ls.Log()(PROBS, PROBS, task=LABELS), "labels 0 and 1"),
        (lambda: ls._cost_tables(ls._as_loss_class(THREE), 4), "there are 4 classes"),
        (lambda: ls._cost_tables(ls._as_loss_class(ls.Hinge()), 4), "outcomes 0 and 1"),
    ],
)
def test_a_misfit_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
