import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from omnitorch._core import ALONE
from omnitorch._oracles.binning import bin_columns, place_cuts
from omnitorch._oracles.contrasts import Contrasts, fit_contrasts
from omnitorch._oracles.forest import Forest
from omnitorch._oracles.grower import Grower
from omnitorch._oracles.trees import CrossEntropy, TreeOracle

seeds = st.integers(0, 2**31)


def columns(seed, rows=300):
    """Continuous, tied, binary, constant, and far from 0."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 5, generator=generator)
    parts = [x[:, 0], (3 * x[:, 1]).round(), x[:, 2] > 1, 0 * x[:, 3], 1e7 + 5 * x[:, 4]]
    return torch.stack([part.float() for part in parts], dim=1), generator


@given(seeds)
def test_a_bin_is_above_a_cut_exactly_if_the_value_is(seed):
    x, _ = columns(seed)
    cuts = place_cuts(x[:200])
    above = bin_columns(x, cuts)[..., None] > torch.arange(256)
    assert torch.equal(above, x.T[..., None] > cuts[:, None])
    assert len(bin_columns(x[:200], cuts)[1].unique()) == len(x[:200, 1].unique())


@given(seeds, st.integers(1, 8), st.sampled_from([1, 255, 700]))
def test_a_forest_equals_a_walk_down_each_tree(seed, depth, rows):
    x, generator = columns(seed, 700)
    shape = (2, 5, depth)
    used = torch.randint(5, shape, generator=generator)
    cuts = x[torch.randint(700, shape, generator=generator), used]  # so that rows meet cuts exactly
    cuts[0, 0, 0] = torch.inf
    leaves = torch.randn(2, 5, 2**depth, generator=generator)
    expected = np.zeros((rows, 2))
    for copy, tree in itertools.product(range(2), range(5)):
        bits = (x[:rows, used[copy, tree]] > cuts[copy, tree]).numpy()
        expected[:, copy] += leaves[copy, tree].numpy()[bits @ 2 ** np.arange(depth)[::-1]]
    np.testing.assert_allclose(Forest(used, cuts, leaves)(x[:rows]), expected, atol=1e-5)


@given(seeds)
def test_a_split_is_near_the_best_and_its_leaves_are_newton_steps(seed):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randint(6, (500, 4), generator=generator).float()
    slopes = (x[:, seed % 4] > seed % 5).float() - 0.5 + 0.2 * torch.randn(500, generator=generator)
    curvatures = torch.rand(500, generator=generator) / 4
    cuts = place_cuts(x)
    grower = Grower(bin_columns(x, cuts), 1, seed, ALONE)
    tree = grower.grow(slopes[None, None], curvatures[None, None])

    def gain(right):
        return sum(
            slopes[side].sum() ** 2 / (curvatures[side].sum() + 1) for side in (right, ~right)
        )

    right = x[:, tree.columns.item()] > cuts[tree.columns.item(), tree.bins.item()]
    assert gain(right) >= 0.97 * max(gain(own > cut) for own in x.T for cut in range(5))
    assert torch.equal(tree.leaf_of_row[0, 0], right.long())
    steps = [slopes[side].sum() / (curvatures[side].sum() + 1) for side in (~right, right)]
    assert tree.leaves[0, 0].tolist() == pytest.approx(torch.stack(steps).tolist(), abs=1e-4)


def boosted(x, y, count=None):
    held_out = torch.arange(len(y)) % 4 == torch.arange(4)[:, None]
    oracle = TreeOracle(x, count, None, None, False, ALONE, seed=0)
    loss = CrossEntropy(torch.zeros(4, 1, len(y)), y[None], torch.ones_like(y), held_out)
    return oracle, *oracle.boost(loss, (0.5 - y) * ~held_out)


def test_held_out_rows_stop_the_boosting():
    x, generator = columns(0, 2000)
    noise = torch.rand(2000, generator=generator) < 0.5
    pattern = (4 * x[:, 0]).sin() * x[:, 1] > 0
    counts = [boosted(x, y.float())[1].scorer.function.cuts.shape[1] for y in (noise, pattern)]
    assert counts[0] < 15 < 50 < counts[1] < 1000


def test_a_copy_never_sees_the_outcomes_of_its_held_out_rows():
    x, _ = columns(1, 800)
    y = (x[:, 0] * x[:, 1] > 0).float()
    flipped = torch.where(torch.arange(800) % 4 == 0, 1 - y, y)
    first, second = (boosted(x, own, count=6)[2] for own in (y, flipped))
    assert torch.equal(first[0], second[0]) and not torch.equal(first[1], second[1])


def test_the_values_that_come_with_an_atom_are_its_own():
    x, _ = columns(2, 800)
    x[:, 3] = x[:, 0] + 0.1 * x[:, 1]
    oracle, atom, values = boosted(x, (x[:, 1] > 0).float(), count=20)
    assert isinstance(oracle.inputs.encoder, Contrasts)
    torch.testing.assert_close(oracle.values(atom), values, atol=1e-6, rtol=0)


def test_a_contrast_of_two_skewed_columns_is_their_ratio():
    size, ratio, other = torch.randn(3, 2000, generator=torch.Generator().manual_seed(0))
    x = torch.stack([other, size.exp(), (size + 0.2 * ratio).exp()], dim=1)
    encoded = fit_contrasts(x)(x)
    assert torch.equal(encoded[:, :3], x) and encoded.shape[1] == 4
    assert torch.stack([encoded[:, 3], ratio]).corrcoef()[0, 1].abs() > 0.95
