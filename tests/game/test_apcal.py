import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from omnitorch._game.apcal import APCAL, logit_grid, uniform_grid

seeds = st.integers(0, 2**31)


def random_game(seed, anchored, spread):
    generator = torch.Generator().manual_seed(seed)
    grid = logit_grid(64) if anchored else uniform_grid(40)
    apcal = APCAL(grid, anchor=float(anchored), prior=0.5, tests=2)
    apcal.exponents = spread * torch.randn(len(apcal.exponents), generator=generator).double()
    logits = 3 * torch.randn(50, generator=generator)
    return apcal, logits, 2 * torch.rand(50, 3, generator=generator) - 1


def score_of(weights, logits, functions):
    return weights.anchor * logits + functions @ torch.cat([weights.weak, weights.tests]).float()


def halfspace_function(apcal, logit, functions, p):
    """f(x, p) from its definition, with one positive weight for each signed constraint."""
    weak, *rest = apcal.exponents.tolist()
    values = functions[1:] + [1 if p <= v else -1 for v in apcal.thresholds.tolist()]
    total = math.exp(weak) * functions[0]
    for exponent, value in zip(rest, values, strict=True):
        total += sum(math.exp(sign * exponent) * sign * value for sign in (1, -1))
    return apcal.prior * total + (apcal.anchor and logit - math.log(p / (1 - p)))


@given(seeds, st.booleans(), st.sampled_from([0.01, 0.3, 2.0]))
def test_the_weighted_payoff_is_at_most_the_grid_spacing_for_both_outcomes(seed, anchored, spread):
    apcal, logits, functions = random_game(seed, anchored, spread)
    weights = apcal.weights()
    crossings = apcal.remap(apcal.weight_arrays()).crossing(score_of(weights, logits, functions))
    columns = (part.tolist() for part in (logits, functions, *crossings))
    for logit, row, lower, upper, chance in zip(*columns, strict=True):
        low, high = (halfspace_function(apcal, logit, row, p) for p in (lower, upper))
        size = max(abs(low), abs(high))
        spacing = upper - lower if upper > lower else min(lower, 1 - lower)
        for y in (0, 1):
            payoff = (1 - chance) * low * (y - lower) + chance * high * (y - upper)
            assert payoff <= size * spacing + 1e-4 * (1 + size)


@given(seeds, st.booleans(), st.sampled_from([0.01, 0.3, 2.0, 500.0]))
def test_the_remap_is_monotone(seed, anchored, spread):
    apcal, _, _ = random_game(seed, anchored, spread)
    remap = apcal.remap(apcal.weight_arrays())
    scores = torch.cat([remap.levels, remap.levels * 1.01, torch.linspace(-30, 30, 500)]).sort()[0]
    draws = [remap.sample(s[None], torch.Generator().manual_seed(seed)) for s in scores[::9]]
    for preds in (remap(scores), torch.cat(draws)):
        assert preds.diff().min() >= -1e-7
        assert preds.min() >= 0 and preds.max() <= 1


def test_draws_average_to_the_mean():
    apcal = APCAL(logit_grid(5, 2.0), anchor=1.0)
    remap, scores = apcal.remap(apcal.weight_arrays()), torch.full((20_000,), 0.2)
    draws = remap.sample(scores, torch.Generator().manual_seed(0))
    assert set(draws.tolist()) == set(apcal.grid[2:4].tolist())
    assert (draws == apcal.grid[3]).float().mean() == pytest.approx(0.2, abs=0.01)
    assert draws.mean() == pytest.approx(float(remap(scores)[0]), abs=0.003)


@given(seeds)
def test_payoffs_equal_their_definition(seed):
    apcal, _, functions = random_game(seed, False, 1.0)
    generator = torch.Generator().manual_seed(seed)
    preds = apcal.grid[torch.randint(41, (50,), generator=generator)]
    residuals = torch.randint(2, (50,), generator=generator) - preds
    tests = torch.cat([functions, torch.where(preds[:, None] <= apcal.grid, 1.0, -1.0)], dim=1)
    found = apcal.payoffs(preds, residuals, residuals @ functions)
    torch.testing.assert_close(found.float(), residuals @ tests, atol=1e-4, rtol=0)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("anchor", [0.0, 1.0])
def test_every_constraint_is_met_at_the_papers_rate(adaptive, anchor):
    rounds, generator = 2000, torch.Generator().manual_seed(0)
    apcal = APCAL(logit_grid(32, 5.0) if anchor else uniform_grid(32), anchor=anchor, prior=0.5)
    totals, rate = 0, math.sqrt(math.log(rounds) / rounds)
    for q in 2 * torch.rand(rounds, 1, 1, generator=generator) - 1:
        weights = apcal.weights()
        remap, score = apcal.remap(apcal.weight_arrays()), score_of(weights, -2 * q[0], q)
        pred = remap.sample(score, generator)
        chance = (remap(score) < 0.5).float() if adaptive else 0.6 + 0.3 * q[0]
        residual = torch.bernoulli(chance, generator=generator) - pred
        payoffs = apcal.payoffs(pred, residual, residual @ q)
        apcal.update(payoffs.numpy(), rate)
        totals += payoffs / rounds
    assert max(totals[0], totals[1:].abs().max()) <= 1.5 * rate


def test_an_anchor_needs_a_grid_without_0_and_1():
    with pytest.raises(ValueError, match="strictly between"):
        APCAL(uniform_grid(4), anchor=1.0)
