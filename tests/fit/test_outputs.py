"""The default learner with several classes or labels."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn.functional import binary_cross_entropy, cross_entropy, one_hot

import omnitorch as ot
from benchmarks.outputs import harm
from omnitorch._core import ALONE, Exclusive, Likelihood
from omnitorch._core.likelihood import against_rest
from omnitorch._data import Rows, View
from omnitorch._fit.anchor import fit_anchor
from omnitorch._fit.averaging import FinalWeights
from omnitorch._fit.curvature import Curvature
from omnitorch._oracles.forest import Forest
from omnitorch.hypotheses import MLP, Finite, Trees

seeds = st.integers(0, 10_000)


def drawn(seed, *shapes):
    generator = torch.Generator().manual_seed(seed)
    return generator, *(torch.randn(shape, generator=generator) for shape in shapes)


def classes_from(scores, generator):
    return torch.multinomial(scores.softmax(1), 1, generator=generator)[:, 0]


def fitted(x, y, scores, task="multiclass", **options):
    return ot.fit(None, (x, y), scores=scores, task=task, progress=False, **options)


@given(seeds, st.sampled_from([0.1, 3.0, 60.0]))
def test_a_logit_against_the_rest_equals_its_definition(seed, spread):
    scores = spread * drawn(seed, (5, 7))[1]
    rests = [scores.double()[torch.arange(5) != own].logsumexp(0) for own in range(5)]
    expected = (scores - torch.stack(rests)).float()
    torch.testing.assert_close(against_rest(scores), expected, atol=1e-4, rtol=1e-5)


@given(seeds, st.sampled_from([Likelihood(), Exclusive()]))
def test_the_curvature_among_functions_is_the_hessian(seed, likelihood):
    generator, scores, functions = drawn(seed, (3, 40), (2, 3, 40))
    target = one_hot(classes_from(scores.T, generator), 3).T.float()
    weights, probs = torch.rand(40, generator=generator), likelihood.probs(scores)

    def loss(point):
        moved = scores + torch.einsum("l,lkn->kn", point, functions)
        return (likelihood.losses(moved, target) * weights).sum()

    ridges, tests = (0.0, torch.ones(1).double()), torch.ones(40, 1)
    found = Curvature(likelihood, probs, weights, list(functions), tests, ridges, ALONE).shared
    expected = torch.autograd.functional.hessian(loss, torch.zeros(2))
    torch.testing.assert_close(found.float(), expected, atol=1e-3, rtol=1e-3)


def test_the_anchor_finds_the_temperature_and_the_biases():
    generator, truth = drawn(0, (20_000, 4))
    biases, y = torch.tensor([1.0, -1.0, 0.5, -0.5]), classes_from(2 * truth, generator)
    logits, none = against_rest(3 * (2 * truth - biases), 1), truth[:, :0]
    view = View(logits, none, none, none.long())
    rows = Rows(view, one_hot(y).float(), torch.ones(len(y)), task="multiclass")
    anchor = fit_anchor(rows, ALONE)
    assert anchor.slope == pytest.approx(1 / 3, abs=0.01)
    torch.testing.assert_close(anchor.offset[:, 0], biases, atol=0.06, rtol=0)


@pytest.mark.parametrize("rows", [5, 300])
def test_a_forest_of_several_outputs_equals_a_walk_down_each_tree(rows):
    generator, x, cuts, leaves = drawn(0, (rows, 4), (2, 3, 2), (2, 3, 4, 5))
    columns = torch.randint(4, (2, 3, 2), generator=generator)
    expected = torch.zeros(rows, 2, 5)
    for copy, tree in torch.cartesian_prod(torch.arange(2), torch.arange(3)).tolist():
        first, second = (x[:, columns[copy, tree]] > cuts[copy, tree]).long().T
        expected[:, copy] += leaves[copy, tree, 2 * first + second]
    torch.testing.assert_close(Forest(columns, cuts, leaves)(x), expected.flatten(1))


def network(inputs):
    return nn.Sequential(nn.Linear(inputs, 32), nn.ReLU(), nn.Linear(32, 3))


@pytest.mark.parametrize("task", ["multiclass", "multilabel"])
@pytest.mark.parametrize("hypotheses", [MLP(width=32, steps=100), Trees(), network])
def test_each_class_finds_most_of_an_interaction(task, hypotheses):
    generator, x, scores = drawn(1, (6000, 3), (6000, 3))
    product = x[:, 0] * x[:, 1]
    truth = scores + 1.5 * torch.stack([product, -product, 0 * product], dim=1)
    if task == "multiclass":
        y, chances = classes_from(truth, generator), truth.softmax(1)
    else:
        y, chances = torch.bernoulli(truth.sigmoid(), generator=generator), truth.sigmoid()

    def loss(preds):
        if task == "multiclass":
            return cross_entropy(preds.log(), chances[3000:])
        return binary_cross_entropy(preds, chances[3000:])

    data = x[:3000], y[:3000], scores[:3000], task
    before, after = (
        loss(fitted(*data, hypotheses=hypotheses, max_epochs=epochs)(x[3000:], scores[3000:]))
        for epochs in (0, 3)
    )
    assert after - loss(chances[3000:]) < 0.4 * (before - loss(chances[3000:]))


def test_a_wide_embedding_gets_what_a_linear_probe_finds():
    generator, x, slopes = drawn(2, (5000, 80), (80, 4))
    y = classes_from(0.2 * x @ slopes, generator)
    omni = fitted(x[:2000], y[:2000], None, max_epochs=0)
    probe = LogisticRegression(C=0.04).fit(x[:2000], y[:2000])  # the prior that drew the slopes
    theirs = cross_entropy(torch.tensor(probe.predict_log_proba(x[2000:])), y[2000:])
    assert cross_entropy(omni(x[2000:]).log(), y[2000:]) < theirs + 0.01


def test_a_true_model_of_ten_classes_is_not_harmed():
    assert harm(seed=0) < 0.01


def test_cooling_keeps_confidence_from_being_counted_twice(monkeypatch):
    """The network learns what the base model knows too."""
    generator, x, noise, slopes = drawn(3, (5000, 4), (5000, 20), (3, 20))
    truth = 6 * (x[:, :1].sign() * x[:, 1:]) @ slopes
    y, scores = classes_from(truth, generator), truth + 4 * noise

    def overconfidence():
        omni = fitted(x[:2000], y[:2000], scores[:2000], hypotheses=MLP(width=64), max_epochs=2)
        sure, guess = omni(x[2000:], scores[2000:]).max(1)
        return (sure - (guess == y[2000:]).float()).mean()

    cooled = overconfidence()
    monkeypatch.setattr("omnitorch._fit.direct._COOLING_STEP", 0.0)
    assert abs(cooled) < 0.75 * overconfidence()


def test_each_class_is_unbiased_in_each_group():
    generator, x, scores = drawn(4, (6000, 2), (6000, 3))
    members = (x[:, :1] * x[:, 1:] > 0.5).float()
    y = classes_from(scores + members * torch.tensor([1.0, 0.0, -1.0]), generator)
    options = {"hypotheses": Finite(lambda x: (x[:, :1] > 0).float()), "max_epochs": 0}
    biases = [
        ((one_hot(y) - fitted(x, y, scores, groups=groups, **options)(x, scores)).T @ members).abs()
        for groups in (None, lambda x: (x[:, :1] * x[:, 1:] > 0.5).float())
    ]
    assert biases[1].max() / members.sum() < 0.01 < 0.08 < biases[0].max() / members.sum()


def test_declared_losses_get_the_costs_that_they_were_promised():
    """The truth mixes the scores of the classes, which no test of one class can see."""
    generator, scores, mixing = drawn(1, (40_000, 5), (5, 5))
    y = classes_from(1.2 * scores @ (torch.eye(5) + 0.5 * mixing), generator)
    x, tables = torch.zeros(len(y), 1), torch.rand(3, 4, 5, generator=generator)

    def worst_gap(losses):
        """In standard errors of the difference between the two samples."""
        omni = fitted(x[::2], y[::2], scores[::2], losses=losses, max_epochs=0)
        promised, actions = (tables @ omni(x[1::2], scores[1::2]).T).min(1)
        gaps = tables[torch.arange(3)[:, None], actions, y[1::2]] - promised
        return (gaps.mean(1) / gaps.std(1)).abs().max() * (gaps.shape[1] / 2) ** 0.5

    assert worst_gap([ot.losses.CostTable(costs) for costs in tables]) < 2.5 < 4 < worst_gap(None)


def test_outcomes_that_are_absent_or_seen_once_get_small_probabilities():
    generator, x, scores = drawn(5, (1500, 2), (1500, 5))
    y = classes_from(scores[:, :3], generator).index_fill(0, torch.tensor(7), 3)
    labels = one_hot(y, 5).float()
    for task, target in (("multiclass", y), ("multilabel", labels)):
        means = fitted(x, target, scores, task, max_epochs=0)(x, scores).mean(0)
        torch.testing.assert_close(means[:3], labels.mean(0)[:3], atol=0.01, rtol=0)
        assert means[3:].min() > 1e-5 and means[3:].max() < 3e-3


def test_the_corrections_for_a_declared_loss_export():
    generator, scores = drawn(6, (4000, 3))
    y = classes_from(scores + scores.roll(1, 1), generator)
    options = {"features": lambda x: 0 * x[:, :1], "losses": [ot.losses.ZeroOne()], "max_epochs": 0}
    omni = ot.fit(nn.Identity(), (scores, y), task="multiclass", **options)
    shapes = ({0: torch.export.Dim("rows", max=2**31)},)
    program = torch.export.export(omni, (scores[:5],), dynamic_shapes=shapes, strict=False)
    assert omni.summary["added"]["declared losses"] > 0.01
    torch.testing.assert_close(program.module()(scores), omni(scores))


@given(seeds)
def test_a_bounded_step_of_like_functions_equals_bounded_least_squares(seed):
    generator, scores, common, apart, slopes = drawn(seed, (1, 60), (1, 60), (3, 1, 60), (3,))
    ridges, tests, ones = (1e-6, torch.ones(1).double()), torch.ones(60, 1), torch.ones(60)
    functions, slopes = list(common + 0.05 * apart), slopes.double()
    curvature = Curvature(Likelihood(), scores.sigmoid(), ones, functions, tests, ridges, ALONE)
    low = -torch.rand(3, generator=generator).double()
    step = curvature.bounded_step(slopes, torch.zeros(1, 1).double(), low, low + 8)
    root = torch.linalg.cholesky(curvature.reduced)
    goal, limits = torch.linalg.solve(root, slopes), (low.numpy(), low.numpy() + 8)
    expected = lsq_linear(root.T.numpy(), goal.numpy(), limits, method="bvls").x
    assert step.tolist() == pytest.approx(expected.tolist(), abs=1e-3)


def test_a_step_that_overshoots_is_cut_back(monkeypatch):
    generator, x, scores = drawn(7, (2000, 2), (2000,))
    y = torch.bernoulli((scores + x[:, 0].abs() - 3).sigmoid(), generator=generator)
    usual = fitted(x, y, scores, "binary", max_epochs=0).summary["log_loss_after"]
    test_step = Curvature.test_step
    monkeypatch.setattr(Curvature, "test_step", lambda *given: test_step(*given) + 50)
    monkeypatch.setattr(
        "omnitorch._fit.game.final_weights", lambda _: FinalWeights(1.0, {}, x[:1, :1])
    )
    assert fitted(x, y, scores, "binary", max_epochs=0).summary["log_loss_after"] < usual + 0.01
