import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import omnitorch as ot
from omnitorch._oracles import encoding as _encoding
from omnitorch.hypotheses import MLP, Finite, Linear, Network, Stumps, Trees
from tests.problems import factory

seeds = st.integers(0, 2**31)
CLASSES = [
    ot.losses.GLMLosses(),
    ot.losses.ConvexLipschitzLosses(),
    ot.losses.LipschitzLosses(epsilon=0.25),
    ot.losses.FiniteLosses([ot.losses.Squared(), ot.losses.Absolute()]),
]


def sample(seed, rows=25):
    generator = torch.Generator().manual_seed(seed)
    features = torch.randint(17, (rows, 3), generator=generator) / 16
    return features, torch.randn(rows, generator=generator), generator


def best_stump(features, weights):
    signs = torch.where(features[:, None] <= features[None], 1.0, -1.0).flatten(1)
    return -(weights @ signs).abs().max().item()


@given(seeds)
def test_exact_oracles_equal_brute_force(seed):
    features, weights, _ = sample(seed)
    finite = Finite([lambda x: x[:, 0], lambda x: -x[:, 1:]])
    for hypotheses, least in [
        (Stumps(), best_stump(features, weights)),
        (finite, -(weights @ features).abs().max().item()),
    ]:
        found = weights @ hypotheses.minimize(features, weights)(features)
        assert found == pytest.approx(least, abs=1e-4)


@given(seeds, st.sampled_from(CLASSES))
def test_a_finite_class_is_composed_with_the_basis_exactly(seed, losses):
    features, weights, generator = sample(seed)
    atom, values = Finite()._oracle(features, generator=generator, losses=losses)(weights[None])
    least = -(weights @ losses.basis(features).flatten(1)).abs().max().item()
    assert weights @ values[0] == pytest.approx(least, abs=1e-4)
    assert torch.equal(atom(features), values)


def test_a_hard_threshold_is_the_best_one_of_the_trained_network():
    features, weights, generator = sample(0, 200)
    oracle = MLP(steps=10, hard_thresholds=True)._oracle(features, generator=generator)
    atom, values = oracle(weights[None])
    scores = atom.scorer(oracle.inputs.encoder(features)).T
    assert set(values.unique().tolist()) == {-1, 1}
    assert weights @ values[0] == pytest.approx(best_stump(scores, weights), abs=1e-4)


@pytest.mark.parametrize("losses", [None, *CLASSES], ids=repr)
def test_a_neural_atom_lies_in_the_hull_of_the_basis(losses):
    features, weights, generator = sample(1, 200)
    oracle = Linear(steps=20)._oracle(features, generator=generator, losses=losses)
    atom, values = oracle(weights[None])
    scores = atom.scorer(oracle.inputs.encoder(features))[0]
    basis = (losses or ot.losses.LipschitzLosses(epsilon=0.001)).basis(scores)
    hull = torch.cat([basis, basis.mean(1, keepdim=True)], dim=1)
    assert (torch.cat([hull, -hull], dim=1) - values.T).abs().amax(0).min() < 2e-3
    assert weights @ values[0] < 0


@pytest.mark.parametrize(
    "hypotheses", [MLP(), Trees(count=8), Network(factory, steps=200), Linear()]
)
@pytest.mark.parametrize(("scale", "shift"), [(1.0, 0.0), (1e-20, 0.0), (1e25, 0.0), (1.0, 1e12)])
def test_heuristic_oracles_find_a_pattern_on_any_scale(hypotheses, scale, shift):
    x = torch.randn(600, 3, generator=torch.Generator().manual_seed(0))
    pattern = x[:, 0] + x[:, 1] if isinstance(hypotheses, Linear) else x[:, :2].amin(1) + 0.5
    features = x.double() + shift if shift else x * scale
    found = hypotheses.minimize(features, -pattern.sign())(features)
    assert (found * pattern.sign()).mean() > 0.9


def test_the_factory_and_the_global_random_state_are_left_alone():
    features, weights, _ = sample(0, 100)
    shared = nn.Sequential(nn.Dropout(0.2), nn.Linear(3, 1))
    before, state = shared[1].weight.clone(), torch.get_rng_state()
    found = [Network(lambda: shared, steps=9).minimize(features, weights)(features) for _ in "ab"]
    assert torch.equal(*found)
    assert torch.equal(shared[1].weight, before) and torch.equal(torch.get_rng_state(), state)


def test_an_encoding_too_large_to_keep_gives_the_same_answer(monkeypatch):
    features, weights, _ = sample(0, 300)
    kept = MLP(steps=10).minimize(features, weights)(features)
    monkeypatch.setattr(_encoding, "_CACHED_VALUES", 0)
    assert torch.equal(MLP(steps=10).minimize(features, weights)(features), kept)


def test_a_heavy_tie_does_not_swallow_the_bins():
    column = torch.cat([torch.zeros(950), torch.arange(1.0, 51)])[:, None]
    assert len(_encoding.Ramps.fit(column, bins=8, budget=99, variance=1.0).lows) >= 7


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda x, w: MLP(width=0), "width"),
        (lambda x, w: MLP(learning_rate=-1), "learning_rate"),
        (lambda x, w: Trees(depth=9), "depth"),
        (lambda x, w: Finite(x), "callable"),
        (lambda x, w: Finite().minimize(3 * x, w), r"\[-1, 1\]"),
        (lambda x, w: Network(nn.Linear(3, 1)), "function that builds"),
        (lambda x, w: Network(lambda n: nn.Linear(n, 2)).minimize(x, w), "one number for each row"),
        (lambda x, w: Network(lambda: nn.Flatten()).minimize(x, w), "no parameters"),
        (lambda x, w: Stumps().minimize(x, w[1:]), "lengths"),
        (lambda x, w: Stumps().minimize(x[:0], w[:0]), "no rows"),
        (lambda x, w: Stumps().minimize(1 / x.floor(), w), "finite"),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt(*sample(0)[:2])


def test_a_factorys_optional_argument_keeps_its_default():
    network = Network(lambda outputs=1: nn.LazyLinear(outputs))._build(3, torch.Generator())
    assert network.weight.shape == (1, 3)
