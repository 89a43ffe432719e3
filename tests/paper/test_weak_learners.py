import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import omnitorch as ot
from omnitorch import losses, paper
from omnitorch._game.basis import Basis
from omnitorch.hypotheses import Finite, Linear
from tests.streams import halves, play, problem


def signs(rows, columns, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return 2.0 * torch.randint(2, (rows, columns), generator=generator) - 1


def regret(learner, values, label_of):
    """Against ± the columns. ``label_of`` sees the row and what the learner played."""
    labels, earned = [], 0.0
    for row in values.split(1):
        played = float(learner(row))
        labels.append(label_of(row[0], played))
        learner.update(row, labels[-1:])
        earned += played * labels[-1]
    return float((torch.tensor(labels) @ values).abs().max()) - earned


@given(st.integers(0, 1000), st.integers(2, 6))
def test_multiplicative_weights_follow_algorithm_4(seed, size):
    table = 2 * torch.rand(12, size + 1, generator=torch.Generator().manual_seed(seed)) - 1
    learner, weights = paper.MultiplicativeWeights(signed=False, horizon=12), torch.ones(size)
    for row in table:
        weights = weights / weights.sum()
        assert float(learner(row[None, 1:])) == pytest.approx(float(weights @ row[1:]), abs=1e-5)
        learner.update(row[None, 1:], row[:1])
        weights = weights * (math.sqrt(math.log(size) / 12) * row[1:] * row[0]).exp()


@pytest.mark.parametrize(
    "build",
    [
        paper.MultiplicativeWeights,
        lambda: paper.MultiplicativeWeights(horizon=400),
        lambda: paper.Signed(paper.MultiplicativeWeights(signed=False)),
        lambda: paper.Resampled(paper.MultiplicativeWeights(), 4000),
    ],
)
@pytest.mark.parametrize(
    "label_of",
    [lambda row, _: -float(row[2]), lambda _, played: -math.copysign(1, played)],
    ids=["a negated function", "the opposite of what was played"],
)
def test_regret_is_of_the_order_of_the_root_of_the_rounds(build, label_of):
    assert regret(build(), signs(400, 8), label_of) <= 2 * math.sqrt(400 * math.log(16))


def test_without_resampling_a_label_that_sees_the_draw_defeats_the_learner():
    learner = paper.Resampled(paper.MultiplicativeWeights(), 1)
    assert regret(learner, signs(400, 8), lambda _, played: -played) >= 400


def test_draws_are_members_of_the_class_whose_mean_is_the_weighted_mean():
    values, learner = signs(30, 3), paper.MultiplicativeWeights()
    learner.update(values[:2], [0.5, 0.25])
    generator = torch.Generator().manual_seed(0)
    one = learner.sample(values, generator)
    assert ((one @ values).abs() == 30).any()
    assert torch.allclose(learner.sample(values, generator, 10**8), learner(values), atol=1e-3)


@pytest.mark.parametrize(
    "members",
    [
        losses.GLMLosses(),
        losses.ConvexLipschitzLosses(epsilon=0.15),
        losses.LipschitzLosses(epsilon=0.3),
        losses.ProperLosses(),
        losses.FiniteLosses([losses.Squared(), lambda a, y: (a - y).abs() ** 3]),
    ],
    ids=lambda members: type(members).__name__,
)
def test_a_stored_basis_is_the_loss_classes_own(members):
    scores = torch.cat([problem(200)[0], torch.tensor([[0.0, 0.5, 1.0]])])
    assert torch.allclose(Basis.of(members)(scores), members.basis(scores).flatten(1), atol=1e-5)


def test_a_basis_lets_the_learner_find_a_threshold_of_a_score():
    x, _ = problem(300)
    labels = torch.where(x[:, 1] <= 0.3, -1.0, 1.0)
    learner = paper.MultiplicativeWeights(losses=losses.ProperLosses())
    for rows, own in zip(x.split(3), labels.split(3), strict=True):
        learner.update(rows, own)
    assert (learner(x) * labels).mean() > 0.9


@pytest.mark.parametrize(("hypotheses", "phases"), [(None, [1, -1]), (Linear(), [-1])])
def test_the_gradient_learner_finds_the_signal_at_any_scale(hypotheses, phases):
    x, y = problem(6400)
    x = x.double() * torch.tensor([1e-6, 1e6, 0.0]) + torch.tensor([1e3, 0.0, 0.1])
    learner = paper.OnlineGradient(hypotheses)
    for labels in (sign * (2 * y - 1) for sign in phases):
        for rows, own in zip(x.split(16), labels.split(16), strict=True):
            learner.update(rows, own)
        assert (learner(x) * labels).mean() > 0.4  # the best function has 0.8


@pytest.mark.parametrize("learner", [paper.MultiplicativeWeights(), paper.OnlineGradient()])
def test_a_learner_refuses_bad_rows_and_stays_as_it_was(learner):
    x, y = problem(40)
    learner.update(x, y)
    before = learner(x)
    for arguments, cause in [
        ((x[:, :2], y), "wrong number of features"),
        ((x, y[1:]), "mismatched lengths"),
        ((x, y / y), "labels contains NaN"),
        ((x, y + math.inf), "labels must lie"),
    ]:
        with pytest.raises(ValueError, match=cause):
            learner.update(*arguments)
    assert torch.equal(learner(x), before)


class Leader(paper.WeakLearner):
    """Plays the first column with the sign that has done better so far."""

    total = 0.0

    def forward(self, features):
        return math.copysign(self.size, self.total) * (2 * features[:, 0] - 1)

    def update(self, features, labels):
        self.total += float(labels @ (2 * features[:, 0] - 1))


def test_a_learner_of_the_users_own_plays_but_is_neither_changed_nor_saved(tmp_path):
    x, y = problem(400)
    learner = Leader()
    learner.size = 1
    live = ot.OnlineOmnipredictor(hypotheses=Finite(halves), learner=learner, anchor=1)
    preds = play(live, x, y, 4)
    assert ((preds > 0.5) == y).float().mean() > 0.75
    assert learner.total == 0
    with pytest.raises(TypeError, match="cannot save a Leader"):
        live.save(tmp_path / "live.safetensors")
    assert not list(tmp_path.iterdir())
    learner.size = 2
    with pytest.raises(ValueError, match="weak learner's output must lie"):
        ot.OnlineOmnipredictor(hypotheses=Finite(halves), learner=learner)(x)
