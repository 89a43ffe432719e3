import itertools
import math
from functools import partial

import pytest
import torch

import omnitorch as ot
from benchmarks import rates
from omnitorch import paper
from omnitorch.hypotheses import MLP, Finite, Linear, Stumps
from omnitorch.paper._online_to_batch import _quantile_cuts
from omnitorch.paper._rounds import Rounds
from tests.streams import halves, model, problem

QUICK = {
    "online_to_batch": partial(paper.online_to_batch, rounds=100, rows_per_round=2),
    "oracle_efficient": partial(paper.oracle_efficient, rounds=30, rows_per_round=3),
    "boost": partial(paper.boost, epsilon=0.05),
}
each_algorithm = pytest.mark.parametrize("fit", QUICK.values(), ids=list(QUICK))


@pytest.mark.parametrize(
    "fit",
    [
        paper.online_to_batch,
        partial(paper.online_to_batch, max_members=200),
        paper.oracle_efficient,
        partial(paper.oracle_efficient, printed=True),
    ],
)
def test_the_mixture_meets_the_rate_on_a_known_distribution(fit, rows=3000):
    found = rates.judge_exactly(fit(None, rates.draw(rows, 0)[:2]), 2000)
    constant = rates.judge_exactly(paper.boost(None, rates.draw(50, 0)[:2], epsilon=1), 1)
    assert found["error"] < 1.4 * math.sqrt(math.log(rows) / rows) < 0.3 * constant["error"]
    assert found["regret"] < 0.2 * constant["regret"]


@pytest.mark.parametrize("steps", ["fixed", "corrective"])
def test_without_a_limit_every_round_reaches_the_papers_gap(steps):
    data = rates.draw(40, 0)[:2]
    solved = paper.oracle_efficient(None, data, steps=steps, calls_per_round=None).summary
    assert (solved["rounds"], solved["members"], solved["unconverged_rounds"]) == (20, 20, 0)
    with pytest.warns(UserWarning, match="raise calls_per_round"):
        limited = paper.oracle_efficient(None, data, steps=steps, calls_per_round=1).summary
    assert limited["oracle_calls"] == 19
    assert limited["unconverged_rounds"] > 0


@pytest.mark.parametrize("name", ["online_to_batch", "oracle_efficient"])
def test_the_mixture_holds_the_predictors_that_were_played(name, monkeypatch):
    seen, original = [], Rounds.play

    def play(self, played, span):
        seen.append(float(self.mean(played, self.sample.rows.view.take(span))[0]))
        return original(self, played, span)

    # With one point, every round predicts on the very row that the mixture is asked about.
    monkeypatch.setattr(Rounds, "play", play)
    x, y = torch.full((200, 2), 0.75), (torch.arange(200) % 4 > 0).float()
    predictor = QUICK[name](None, (x, y), groups=halves)
    seen = seen[-predictor.summary["members"] :]
    assert len(seen) == {"online_to_batch": 100, "oracle_efficient": 15}[name]
    assert float(predictor(x[:1])) == pytest.approx(sum(seen) / len(seen), abs=1e-4)


@each_algorithm
def test_draws_average_to_the_mean(fit):
    x, y = problem(200)
    predictor = fit(model, (x, y))
    draws = predictor.sample(x[:5].repeat(4000, 1), torch.Generator().manual_seed(0))
    assert torch.allclose(draws.view(4000, 5).mean(0), predictor(x[:5]), atol=0.025)


@each_algorithm
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"hypotheses": Finite(halves), "groups": halves},
        {"hypotheses": Finite(), "losses": ot.losses.ConvexLipschitzLosses(epsilon=0.25)},
        {"hypotheses": Finite(), "losses": ot.losses.ProperLosses()},
        {"hypotheses": Linear(steps=4, learning_rate=0.3)},
    ],
    ids=["stumps", "finite", "relu", "thresholds", "linear"],
)
def test_each_class_is_learnt_reproducibly_and_reloads_identically(fit, settings, tmp_path):
    x, y = problem(200)
    if isinstance(settings.get("hypotheses"), Linear) and fit.func is paper.online_to_batch:
        with pytest.raises(TypeError, match="a class that it can cover"):
            fit(model, (x, y), **settings)
        return
    state = torch.get_rng_state()
    predictor = fit(model, (x, y), **settings)
    assert torch.equal(torch.get_rng_state(), state)
    preds = predictor(x)
    assert preds[x[:, 0] > 0.5].mean() > preds[x[:, 0] <= 0.5].mean()
    with torch.inference_mode():
        assert torch.equal(fit(model, (x, y), **settings)(x), preds)
    predictor.save(tmp_path / "p.safetensors")
    code = {key: value for key, value in settings.items() if key != "losses"}
    loaded = ot.load(tmp_path / "p.safetensors", model, **code)
    assert torch.equal(loaded(x), preds)
    assert loaded.summary == predictor.summary


@each_algorithm
def test_a_predictor_exports_with_a_dynamic_batch(fit):
    x, y = problem(200)
    predictor = fit(None, (x, y))
    shapes = ({0: torch.export.Dim("rows", max=2**31)},)
    exported = torch.export.export(
        predictor, (x[:8].clone(),), dynamic_shapes=shapes, strict=False
    ).module()
    assert torch.allclose(exported(x), predictor(x), atol=1e-5)


@pytest.mark.parametrize("count", [1, 4, 32])
def test_the_cover_leaves_few_rows_between_its_cuts(count):
    values = torch.cat([problem(300)[0][:, 0], torch.full((200,), 0.5)])
    cuts = _quantile_cuts(values, count)
    assert len(cuts) <= count
    between = torch.bucketize(values[~torch.isin(values, cuts)], cuts).bincount()
    assert len(between) <= len(cuts)
    assert between.max() <= 500 / count


@pytest.mark.parametrize("test", ["weak_learner", "cdf"])
@pytest.mark.parametrize("line_search", [False, True])
def test_boosting_ends_with_both_errors_below_epsilon(test, line_search):
    x, y = problem(1500)
    weights, options = 2 * x[:, 2], {"calibration_test": test, "line_search": line_search}

    def groups(rows):
        return (rows[:, :1] + rows[:, 1:2] > 1).float()

    # A linear test leaves a step to the calibration's side.
    centered = Finite(lambda rows: 2 * rows - 1)
    predictor = paper.boost(
        model, (x, y), hypotheses=centered, groups=groups, weights=weights, epsilon=0.03, **options
    )
    preds, tests = predictor(x), torch.cat([2 * x - 1, groups(x)], dim=1)
    assert predictor.summary["stop_reason"] == "converged"
    assert predictor.summary["steps"] <= 8 / 0.03**2
    assert "predictions" in predictor.head.sources
    assert ot.functional.threshold_calibration_error(preds, y, weights) <= 0.03
    assert ot.functional.multiaccuracy_error(preds, y, tests, weights) <= 0.03
    assert torch.equal(torch.cat([predictor(row) for row in x[:5].split(1)]), preds[:5])


@pytest.mark.parametrize("test", ["weak_learner", "cdf"])
def test_boosting_on_fresh_rows_is_accurate_on_the_distribution(test):
    data = rates.draw(100_000, 0)[:2]
    predictor = paper.boost(None, data, epsilon=0.06, fresh_rows=4000, calibration_test=test)
    assert predictor.summary["stop_reason"] == "converged"
    assert predictor.summary["rows"] >= 4000 * (predictor.summary["steps"] + 2)
    assert rates.judge_exactly(predictor, 1)["error"] <= 0.06


def test_boosting_says_why_it_stopped_and_takes_the_papers_step():
    x, y = problem(400)
    limited = paper.boost(None, (x, y), epsilon=0.1, max_steps=1)
    assert (limited.summary["stop_reason"], limited.summary["steps"]) == ("max_steps", 1)
    assert limited(x).unique().tolist() == pytest.approx([0.45, 0.55])
    starved = paper.boost(None, (x, y), hypotheses=MLP(steps=3), fresh_rows=150)
    assert (starved.summary["stop_reason"], starved.summary["steps"]) == ("out_of_rows", 2)
    assert starved(x).std() > 0
    untouched = paper.boost(model, (x, y), epsilon=1)
    assert torch.allclose(untouched(x), model(x).sigmoid())


@pytest.mark.parametrize(
    ("fit", "settings", "cause"),
    [
        (paper.boost, {"epsilon": 0}, "epsilon must"),
        (paper.boost, {"calibration_test": "bins"}, "calibration_test must"),
        (paper.boost, {"fresh_rows": 51}, "the data has 50 rows"),
        (paper.oracle_efficient, {"steps": "exact"}, "steps must"),
        (paper.oracle_efficient, {"rows_per_round": 20}, "too few rounds"),
        (paper.online_to_batch, {"max_members": 0}, "max_members must"),
    ],
)
def test_bad_settings_are_refused(fit, settings, cause):
    with pytest.raises(ValueError, match=cause):
        fit(None, problem(50), **settings)


@pytest.mark.parametrize("hypotheses", [Stumps(), Finite()])
def test_rademacher_complexity_agrees_with_enumeration(hypotheses):
    x = problem(8)[0]
    members = x
    if isinstance(hypotheses, Stumps):
        members = torch.where(x[:, None] <= x[None], 1.0, -1.0).flatten(1)
    every = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=8)))
    exact = float((every @ members).abs().amax(1).mean()) / 8
    estimate = paper.rademacher_complexity(hypotheses, x, draws=400)
    assert abs(estimate.value - exact) < 3 * estimate.standard_error < 0.05


def test_rademacher_complexity_falls_with_the_root_of_the_rows():
    few, many = (
        float(paper.rademacher_complexity(Linear(steps=10), problem(rows)[0], draws=8))
        for rows in (100, 1600)
    )
    assert 2.5 < few / many < 6
