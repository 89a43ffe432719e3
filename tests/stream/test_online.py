import copy
import math
import runpy
from pathlib import Path

import pytest
import safetensors
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import omnitorch as ot
from benchmarks import adversary
from omnitorch import paper
from omnitorch.hypotheses import MLP, Finite, Stumps
from tests.streams import SETTINGS, forecaster, halves, model, play, problem, reload


def log_loss(preds, y):
    return float(nn.functional.binary_cross_entropy(preds, y))


def contents(live, folder):
    """A digest of all that the forecaster would save."""
    live.save(folder / "live.safetensors")
    with safetensors.safe_open(folder / "live.safetensors", framework="pt") as opened:
        return opened.metadata()["checksum"]


@pytest.mark.parametrize("anchor", adversary.ANCHORS)
@pytest.mark.parametrize("opponent", adversary.ADVERSARIES)
def test_errors_stay_within_the_rate_against_an_adaptive_adversary(anchor, opponent):
    live = ot.OnlineOmnipredictor(adversary.ANCHORS[anchor], hypotheses=Finite())
    record = adversary.play(live, adversary.ADVERSARIES[opponent](), 1000)
    assert max(adversary.errors(*record)) <= adversary.allowance(1000)


@pytest.mark.parametrize(
    "settings",
    [
        {"hypotheses": Finite(), "horizon": 1000},
        {"hypotheses": Finite(), "learner": paper.MultiplicativeWeights()},
        {"model": adversary.ANCHORS["wrong"]},
    ],
    ids=["known horizon", "multiplicative weights", "network"],
)
def test_the_other_settings_meet_the_rate(settings):
    live = ot.OnlineOmnipredictor(**settings)
    record = adversary.play(live, adversary.Opposed(), 1000)
    assert max(adversary.errors(*record)) <= adversary.allowance(1000)


def test_the_mean_alone_is_not_calibrated_against_the_adversary():
    forecaster, means, outcomes = paper.ProperCalibrator(), [], []
    for _ in range(1000):
        means.append(float(forecaster()))
        outcomes.append(int(means[-1] < 0.5))
        forecaster.update(forecaster.sample(), outcomes[-1])
    assert ot.functional.threshold_calibration_error(means, outcomes) > 0.3
    assert forecaster.errors()["threshold_calibration_error"] <= adversary.allowance(1000)


def test_the_calibrator_follows_algorithm_1():
    horizon = 30
    forecaster = paper.ProperCalibrator(horizon=horizon, grid_size=horizon + 1)
    grid = torch.arange(horizon + 1).double() / horizon
    signs = torch.where(grid[None] <= grid[:, None], 1.0, -1.0).double()  # [v, p]
    totals, step = torch.zeros_like(grid), math.sqrt(math.log(horizon) / horizon)
    for outcome in problem(horizon)[1]:
        f = (2 * (step * totals).sinh()) @ signs
        if f[0] <= 0 or (f > 0).all():
            expected = float(f[0] > 0)
        else:
            upper = int((f <= 0).nonzero()[0])
            expected = float(grid[upper - 1] + f[upper - 1] / (f[upper - 1] - f[upper]) / horizon)
        assert float(forecaster()) == pytest.approx(expected, abs=1e-5)
        pred = forecaster.sample()
        forecaster.update(pred, outcome)
        totals += (outcome - pred) * signs[:, round(float(pred) * horizon)]


def test_multiaccuracy_alone_follows_algorithm_8():
    x, y = problem(200)
    live, totals = paper.OnlineMultiaccuracy(Finite(), horizon=200), torch.zeros(3).double()
    for row, outcome in zip(x.split(1), y, strict=True):
        pred = live.sample(row)
        assert pred == ((math.sqrt(math.log(200) / 200) * totals).sinh() @ row[0].double() > 0)
        live.update(row, pred, outcome)
        totals += (outcome - pred) * row[0]
    assert set(live.errors()) == {"rows", "multiaccuracy_error", "log_loss"}


@pytest.mark.parametrize("learner", [None, paper.MultiplicativeWeights()])
def test_multiaccuracy_alone_withstands_an_adversary_who_sees_the_prediction(learner):
    live = paper.OnlineMultiaccuracy(Finite(), learner=learner)
    x, preds, target = adversary.play(live, adversary.Contrary(), 600)
    assert set(preds.tolist()) == {0, 1}
    assert adversary.errors(x, preds, target)[1] <= math.sqrt(2 * math.log(16) / 600)


def test_it_starts_from_the_base_model_and_draws_around_its_mean():
    x, _ = problem(20)
    live = forecaster("finite")
    assert torch.allclose(live(x), model(x).sigmoid(), atol=1e-4)
    draws = live.sample(x.repeat(2000, 1)).view(2000, 20)
    assert torch.allclose(draws.mean(0), live(x), atol=2e-4)
    loss = ot.losses.CostSensitive(false_positive=1, false_negative=1)
    assert torch.equal(live.decide(x, loss).bool(), live(x) > 0.5)


@pytest.mark.parametrize("name", SETTINGS)
def test_it_learns_what_the_base_model_misses(name):
    x, y = problem(800)
    live = forecaster(name)
    play(live, x, y, 1 if name == "horizon" else 8)
    low, high = (live(x)[side].mean() for side in (x[:, 0] < 0.4, x[:, 0] > 0.6))
    assert high - low > 0.4


@pytest.mark.parametrize("name", ["finite", "learner"])
def test_running_errors_equal_the_metrics(name):
    x, y = problem(300)
    live, weights, preds = forecaster(name), x[:, 2] * 2, []
    assert live.errors() == {"rows": 0}
    for rows, outcomes, own in zip(x.split(7), y.split(7), weights.split(7), strict=True):
        preds.append(live.sample(rows))
        live.update(rows, preds[-1], outcomes, weights=own)
    preds, errors = torch.cat(preds), live.errors()
    expected = {
        "rows": weights.sum(),
        "threshold_calibration_error": ot.functional.threshold_calibration_error(preds, y, weights),
        "multiaccuracy_error": ot.functional.multiaccuracy_error(preds, y, halves(x), weights),
        "log_loss": nn.functional.binary_cross_entropy(preds, y, weights) / weights.mean(),
    }
    if name == "finite":
        base = nn.functional.binary_cross_entropy_with_logits(model(x), y, weights)
        expected["base_log_loss"] = base / weights.mean()
    for key, value in expected.items():
        assert errors[key] == pytest.approx(float(value), rel=1e-4), key


def test_a_weight_of_two_is_two_rows():
    x, y = problem(40)
    once, twice = forecaster("finite"), forecaster("finite")
    preds = once.sample(x)
    once.update(x, preds, y, weights=[2] * 40)
    twice.update(x.repeat(2, 1), preds.repeat(2), y.repeat(2))
    assert torch.allclose(once(x), twice(x), atol=1e-5)
    assert not torch.allclose(once(x), model(x).sigmoid(), atol=1e-3)


@pytest.mark.parametrize(("batch", "delay"), [(8, 25), (16, 60), (500, 0)])
def test_late_outcomes_and_large_batches_do_a_good_model_little_harm(batch, delay):
    generator = torch.Generator().manual_seed(0)
    x = torch.rand(6000, 3, generator=generator)
    y = torch.bernoulli(model(x).sigmoid(), generator=generator)
    live, preds = forecaster("finite"), []
    inputs, outcomes = x.split(batch), y.split(batch)
    for index, rows in enumerate(inputs):
        preds.append(live.sample(rows))
        if index >= delay:
            live.update(inputs[index - delay], preds[index - delay], outcomes[index - delay])
    assert log_loss(torch.cat(preds), y) < log_loss(model(x).sigmoid(), y) + 0.03


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("stop", [0, 75])
def test_a_saved_stream_resumes_identically(name, stop, tmp_path):
    x, y = problem(200)
    live = forecaster(name)
    if stop:
        play(live, x[:stop], y[:stop], 5)
    pending = live.sample(x[:3]) if stop else torch.full((3,), 0.5)
    live.save(tmp_path / "live.safetensors")
    resumed = reload(tmp_path / "live.safetensors", name)
    for each in (live, resumed):
        each.update(x[:3], pending, y[:3])
    assert torch.equal(play(live, x[stop:], y[stop:], 5), play(resumed, x[stop:], y[stop:], 5))
    assert live.errors() == resumed.errors()
    assert torch.equal(copy.deepcopy(live).sample(x), resumed.sample(x))


def test_the_two_halves_resume_as_what_they_were(tmp_path):
    calibrator, accurate = paper.ProperCalibrator(), paper.OnlineMultiaccuracy(MLP(width=2))
    x, y = problem(64)
    calibrator.update(calibrator.sample(64), y)
    play(accurate, x, y, 16)
    for live, argument in ((calibrator, 64), (accurate, x)):
        live.save(tmp_path / "live.safetensors")
        resumed = ot.load(tmp_path / "live.safetensors")
        assert type(resumed) is type(live)
        assert torch.equal(resumed.sample(argument), live.sample(argument))


@pytest.mark.parametrize("name", ["finite", "mlp"])
def test_the_state_does_not_grow(name, tmp_path):
    live, sizes = forecaster(name), []
    for rows in (64, 3200):
        play(live, *problem(rows), 32)
        live.save(tmp_path / "live.safetensors")
        sizes.append((tmp_path / "live.safetensors").stat().st_size)
    assert sizes[1] < sizes[0] + 64


@pytest.mark.parametrize("name", ["finite", "mlp", "basis"])
@pytest.mark.parametrize("started", [False, True])
def test_a_refused_update_names_its_cause_and_changes_nothing(name, started, tmp_path):
    x, y = problem(40)
    live, preds = forecaster(name), torch.full((40,), 0.5)
    if started:
        play(live, x, y, 8)
    before = contents(live, tmp_path)
    nan = torch.cat([y[1:], torch.tensor([math.nan])])
    refused = [
        ((x, preds, 2 * y), {}, "labels 0 and 1"),
        ((x, preds, nan), {}, "target contains NaN"),
        ((x, nan, y), {}, "preds contains NaN"),
        ((x, 3 * preds, y), {}, r"preds must lie in \[0, 1\]"),
        ((x * nan[:, None], preds, y), {}, "NaN"),
        ((x, preds[1:], y), {}, "mismatched lengths"),
        ((x[1:], preds, y), {}, "mismatched lengths"),
        ((x, preds, y), {"weights": -preds}, "must not be negative"),
        ((x, preds, y), {"weights": preds[1:]}, "mismatched lengths"),
        *[((x[:, :2], preds, y), {}, "wrong number of features")] * started,
        *[((-x, preds, y), {}, r"must lie in \[0, 1\]")] * (name == "basis"),
    ]
    for arguments, options, cause in refused:
        with pytest.raises(ValueError, match=cause):
            live.update(*arguments, **options)
    assert contents(live, tmp_path) == before


class Refusing(paper.WeakLearner):
    def forward(self, features):
        return torch.zeros(len(features))

    def update(self, features, labels):
        raise ValueError("no labels today")


def test_a_first_update_that_the_learner_refuses_starts_no_game():
    x, y = problem(8)
    live = ot.OnlineOmnipredictor(learner=Refusing())
    with pytest.raises(ValueError, match="no labels today"):
        live.update(x, torch.full((8,), 0.5), y)
    assert live.head.game is None
    scores = model(x)  # neither the width nor the lack of scores has been fixed
    assert torch.allclose(live(x[:, :2], scores), scores.sigmoid(), atol=1e-4)


@pytest.mark.parametrize(
    "build",
    [
        paper.ProperCalibrator,
        lambda: paper.ProperCalibrator(horizon=40),
        lambda: paper.OnlineMultiaccuracy(Finite()),
        lambda: paper.OnlineMultiaccuracy(Finite(), learner=paper.MultiplicativeWeights()),
    ],
    ids=["algorithm 1", "with a horizon", "algorithm 8", "algorithm 9"],
)
def test_a_forecaster_saved_before_its_first_row_plays_its_own_game(build, tmp_path):
    x, y = problem(40)
    build().save(tmp_path / "new.safetensors")
    both = build(), ot.load(tmp_path / "new.safetensors")
    for live in both:
        if isinstance(live, paper.ProperCalibrator):
            live.update(live.sample(40), y)
        else:
            play(live, x, y, 8)
    assert contents(both[0], tmp_path) == contents(both[1], tmp_path)


def test_rows_without_weight_change_nothing(tmp_path):
    x, y = problem(8)
    live = forecaster("mlp")
    preds = play(live, x, y, 4)
    before = contents(live, tmp_path)
    live.update(x[:0], preds[:0], y[:0])
    live.update(x, preds, y, weights=torch.zeros(8))
    assert contents(live, tmp_path) == before
    assert live(x[:0]).shape == (0,)


@given(st.floats(1e-6, 1e20), st.sampled_from([None, 3]), st.floats(-1e30, 1e30))
def test_nothing_overflows(weight, horizon, logit):
    live = ot.OnlineOmnipredictor(hypotheses=Finite(), horizon=horizon)
    x, scores = torch.tensor([[1.0], [-1.0]]), torch.tensor([logit, -logit])
    for _ in range(3):
        live.update(x, [0.0, 1.0], [1, 0], weights=[weight] * 2, scores=scores)
    preds = live(x, scores)
    assert ((preds > 0) & (preds < 1)).all()
    assert all(map(math.isfinite, live.errors().values()))


def test_single_rows_in_any_form_play_the_same_stream():
    x, y = problem(30)
    base = nn.Linear(3, 1)
    plain, loose = (ot.OnlineOmnipredictor(base, hypotheses=Finite(halves)) for _ in range(2))
    found = []
    for row, outcome in zip(x, y, strict=True):
        found.append(loose.sample(row).item())
        loose.update(row.tolist(), found[-1], bool(outcome))
    assert found == play(plain, x, y).tolist()


def test_scores_stand_in_for_the_model():
    x, y = problem(60)
    scored, preds = forecaster("unanchored"), []
    for rows, outcomes in zip(x.split(6), y.split(6), strict=True):
        preds.append(scored.sample(rows, scores=model(rows)))
        scored.update(rows, preds[-1], outcomes, scores=model(rows))
    assert torch.equal(torch.cat(preds), play(forecaster("finite"), x, y, 6))
    with pytest.raises(ValueError, match="scores="):
        scored(x)


def test_a_round_runs_the_model_once_unless_its_rows_change():
    calls = []
    x, y = problem(4)
    live = forecaster("finite", model=lambda rows: calls.append(1) or model(rows))
    live(x)
    live.update(x, live.sample(x), y)
    assert len(calls) == 1
    before = live(x)
    x.copy_(1 - x)
    assert (live.sample(x) - before).abs().max() > 0.05


@pytest.mark.parametrize("name", ["mlp", "network", "learner"])
def test_the_callers_modes_and_random_state_make_no_difference(name):
    x, y = problem(130)
    state = torch.get_rng_state()
    expected = play(forecaster(name), x, y, 10)
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(play(forecaster(name, seed=1), x, y, 10), expected)
    for mode in (torch.inference_mode(), torch.autocast("cpu")):
        live = forecaster(name).half()
        with mode:
            first = play(live, x[:70].clone(), y[:70], 10)
        rest = play(live, x[70:].clone().requires_grad_(), y[70:], 10)
        assert torch.equal(torch.cat([first, rest]), expected)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"hypotheses": Stumps()}, "Stumps has no online learner"),
        ({"anchor": -1}, "anchor must be"),
        ({"horizon": 0}, "horizon must be"),
        ({"grid_size": 1}, "grid_size must be"),
        ({"learner": "weights"}, "learner must be"),
        ({"learner": paper.OnlineGradient(), "hypotheses": MLP()}, "with learner="),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        ot.OnlineOmnipredictor(None, **settings)


def test_the_example_beats_its_frozen_model(capsys):
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "stream.py"))
    frozen, ours = (line.split()[1:] for line in capsys.readouterr().out.splitlines()[1:3])
    assert all(float(after) < float(before) for before, after in zip(frozen, ours, strict=True))
