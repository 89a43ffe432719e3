"""What the proofs lean on. Each test fails if that part of an algorithm is taken away."""

import math
import warnings

import pytest
import torch

import omnitorch as ot
from benchmarks import rates
from omnitorch import paper
from omnitorch._game import DOWAL, FrankWolfe
from omnitorch.hypotheses import Finite
from omnitorch.paper._rounds import Rounds
from omnitorch.paper._sample import Sample
from tests.streams import problem


def spy(monkeypatch, owner, name, note):
    """A list that gains ``note(result, *arguments)`` at each call of a method."""
    notes, original = [], getattr(owner, name)

    def watched(*arguments, **options):
        result = original(*arguments, **options)
        notes.append(note(result, *arguments))
        return result

    monkeypatch.setattr(owner, name, watched)
    return notes


def numbered(rows):
    return torch.arange(rows)[:, None].float(), problem(rows)[1]


@pytest.mark.parametrize("printed", [True, False])
def test_algorithm_5_gives_each_row_to_one_player_once(printed, monkeypatch):
    played = spy(monkeypatch, Rounds, "play", lambda _, own, __, span: own.sample.inputs[span])
    searched = spy(monkeypatch, Sample, "oracle", lambda _, half: half.inputs)
    paper.oracle_efficient(None, numbered(60), printed=printed)
    assert len(torch.cat(played)) == len(torch.cat(searched)) == 30
    assert sorted(torch.cat(played + searched)[:, 0].tolist()) == list(range(60))


def test_algorithm_5_plays_enough_draws_to_stay_near_its_solution(monkeypatch):
    solved = spy(monkeypatch, DOWAL, "resample", lambda _, dowal, *__: dowal.solver.values[0])
    sent = spy(monkeypatch, Rounds, "mean", lambda _, __, played, ___: played)
    paper.oracle_efficient(None, problem(200), printed=True)
    distances = (torch.stack(solved) - torch.stack(sent)).abs().amax(1)
    assert 0 < distances.max() < 2 / math.sqrt(100)


def test_algorithm_5_follows_the_regularised_leader_of_its_own_residuals(monkeypatch):
    means = spy(monkeypatch, Rounds, "mean", lambda preds, *_: preds)
    targets = spy(monkeypatch, Sample, "oracle", lambda _, half: half.rows.target)
    labels = spy(monkeypatch, FrankWolfe, "solve", lambda _, __, own, ___: own[0])
    paper.oracle_efficient(None, problem(72), printed=True)
    expected = (targets[0] - torch.stack(means)).cumsum(0)[:-1] / math.sqrt(36)
    assert torch.allclose(torch.stack(labels).float(), expected, atol=1e-5)


@pytest.mark.parametrize("fit", [paper.online_to_batch, paper.oracle_efficient])
def test_a_member_is_fixed_before_its_rounds_outcomes_are_seen(fit, monkeypatch):
    seen = spy(monkeypatch, Rounds, "keep", lambda _, own, i, *__: (i, own.game.schedule.rows))
    fit(None, problem(40))
    assert seen and all(index == rows for index, rows in seen)


@pytest.mark.parametrize("fit", [paper.online_to_batch, paper.oracle_efficient])
def test_sorted_rows_are_learnt_as_well_as_independent_ones(fit):
    x, y, _ = rates.draw(1500, 1)
    order = y.argsort()
    assert rates.judge_exactly(fit(None, (x[order], y[order])), 2000)["error"] < 0.09


def test_the_error_of_the_offline_mixture_falls_at_the_rate():
    few, many = (
        rates.judge_exactly(paper.online_to_batch(None, rates.draw(rows, 0)[:2]), 4000)
        for rows in (400, 6400)
    )
    assert many["error"] < min(0.45 * few["error"], 1.2 * math.sqrt(math.log(6400) / 6400))
    assert many["regret"] < 0.5 * few["regret"]


def test_algorithm_5s_default_mean_is_calibrated_where_the_printed_one_is_not():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(12_000, 1, generator=generator)
    truth = (2.5 * x[:, 0] - 2).sigmoid()
    data = x, torch.bernoulli(truth, generator=generator)
    default, printed = (
        ot.functional.threshold_calibration_error(fitted(x), data[1])
        for fitted in (
            paper.oracle_efficient(None, data),
            paper.oracle_efficient(None, data, rows_per_round=30, printed=True),
        )
    )
    assert default < 0.02 < 0.04 < printed


def test_rounds_of_many_heavy_rows_reach_the_gap(monkeypatch):
    """The last rounds of a long run: large sums, and a small tolerance."""
    dtypes = spy(monkeypatch, FrankWolfe, "solve", lambda _, solver, *__: solver.masses.dtype)
    paper.oracle_efficient(None, problem(20))
    x, y, _ = rates.draw(16_384, 0)
    tests, solver = rates.stumps(x).to(dtypes[0]), FrankWolfe(torch.ones(1, 16_384).to(dtypes[0]))

    def oracle(weights):
        sums = (weights @ tests)[0]
        return 0, -sums[sums.abs().argmax()].sign() * tests[None, :, sums.abs().argmax()]

    points = (x == x.unique()).to(tests)
    noise = y - points @ (y.to(tests) @ points / points.sum(0))
    labels = (100 * noise + 0.1 * tests[:, 0] - 0.2 * tests[:, 1])[None]
    solver.solve(labels, oracle, tolerance=1e-6, max_calls=10, steps="corrective")
    values = solver.coefficients @ solver.atom_values[0].double()
    gradient = ((values / 2).log1p() - labels.double())[0]
    assert gradient @ values[0] + (gradient @ tests.double()).abs().max() <= 1e-6


def test_corrective_steps_stop_when_they_gain_nothing():
    solver, calls = FrankWolfe(torch.ones(1, 50)), []
    values = problem(50)[0].T[:1]

    def oracle(weights):
        calls.append(1)
        return 0, values

    gap = solver.solve(0.1 * values, oracle, tolerance=-1, max_calls=1000, steps="corrective")
    assert gap > -1 and len(calls) < 20


def test_rounds_that_miss_the_gap_bring_a_warning_unless_none_was_aimed_for():
    data = problem(80)
    with pytest.warns(UserWarning, match=r"of 40 rounds ended above .*corrective"):
        paper.oracle_efficient(None, data, calls_per_round=1, steps="fixed")
    with warnings.catch_warnings(action="error"):
        assert paper.oracle_efficient(None, data).summary["members"] == 20
        assert paper.oracle_efficient(None, data, printed=True).summary["unconverged_rounds"] == 0


def test_boosting_never_tests_a_fresh_row_twice(monkeypatch):
    seen = spy(monkeypatch, Sample, "oracle", lambda _, part: part.inputs[:, 0])
    paper.boost(None, numbered(2000), epsilon=0.01, fresh_rows=100)
    assert len(seen) > 3
    assert len(torch.cat(seen).unique()) == 100 * len(seen)


def test_algorithm_3_follows_the_paper_round_by_round():
    horizon, (x, y) = 40, problem(40)
    learner = paper.MultiplicativeWeights(horizon=horizon)
    live = ot.OnlineOmnipredictor(
        hypotheses=Finite(), learner=learner, horizon=horizon, grid_size=horizon + 1
    )
    grid = torch.arange(horizon + 1).double() / horizon
    signs = torch.where(grid[None] <= grid[:, None], 1.0, -1.0).double()  # [v, p]
    totals, earned, step = torch.zeros_like(grid), 0.0, math.sqrt(math.log(horizon) / horizon)
    for row, outcome in zip(x.split(1), y.split(1), strict=True):
        q = float(learner(row))
        f = (2 * (step * totals).sinh()) @ signs + math.exp(step * earned) * q
        expected = float(f[0] > 0)
        if f[0] > 0 and (f <= 0).any():
            upper = int((f <= 0).nonzero()[0])
            expected = float(grid[upper - 1] + f[upper - 1] / (f[upper - 1] - f[upper]) / horizon)
        assert float(live(row)) == pytest.approx(expected, abs=1e-4)
        pred = live.sample(row)
        live.update(row, pred, outcome)
        learner.update(row, outcome - pred)
        totals += (outcome - pred) * signs[:, round(float(pred) * horizon)]
        earned += q * float(outcome - pred)
