import copy
import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import omnitorch as ot
from benchmarks import adversary
from benchmarks.stream import run
from omnitorch._game.trainers import ModuleTrainer, PerceptronTrainer
from omnitorch._oracles import Perceptron
from omnitorch._predictor import PlainReader
from omnitorch._stream.draws import Draws
from omnitorch._stream.filters import Filters
from tests.streams import play

ALONE = 1e30
"""An anchor so heavy that the game cannot move the filters' forecast."""


def base(x):
    return 2 * x[:, 0]


def flipped(x):
    return x[:, 1] - 2 * x[:, 0]


def crossed(x):
    return base(x) + 3 * x[:, 1] * x[:, 2]


def rows(count, truth, seed=0, width=4):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(count, width, generator=generator)
    return x, torch.bernoulli(truth(x).sigmoid(), generator=generator)


def excess(preds, x, y, truth):
    """Log-loss above the truth's."""
    best = nn.functional.binary_cross_entropy_with_logits(truth(x), y)
    return float(nn.functional.binary_cross_entropy(preds, y) - best)


@pytest.mark.parametrize("batch", [1, 32])
def test_a_broken_base_model_fades(batch):
    live = ot.OnlineOmnipredictor(base)
    play(live, *rows(1024, base), 32)
    x, y = rows(1024, flipped, 1)
    assert excess(play(live, x, y, batch)[256:], x[256:], y[256:], flipped) < 0.05


def test_an_effect_that_wanders_is_followed_far_better_than_without_drift():
    def truth(x):
        return base(x) + 3 * x[:, 1] * (torch.arange(len(x)) / 60).sin()

    x, y = rows(1500, truth)
    moving, fixed = (
        excess(play(ot.OnlineOmnipredictor(base, drift=drift), x, y), x, y, truth)
        for drift in (None, False)
    )
    assert moving < 0.7 * fixed


@pytest.mark.parametrize(("truth", "allowed"), [(flipped, 0.03), (crossed, 0.05)])
def test_neither_a_huge_update_nor_a_quiet_spell_slows_later_learning(truth, allowed):
    fresh, replayed, rested = (ot.OnlineOmnipredictor(base) for _ in range(3))
    play(replayed, *rows(30_000, lambda x: base(x) + 1, 1), 30_000)
    play(rested, *rows(30_000, base, 1), 32)
    x, y = rows(6400, truth)
    first, *others = (
        excess(play(live, x, y, 32), x, y, truth) for live in (fresh, replayed, rested)
    )
    assert max(others) < first + allowed
    assert replayed.head.game.schedule.step_size > 0.5 * fresh.head.game.schedule.step_size
    assert replayed.errors()["rows"] == 36_400


def test_the_network_finds_what_no_linear_filter_can():
    x, y = rows(9600, crossed)
    whole, filters_alone = (
        excess(play(live, x, y, 32)[6400:], x[6400:], y[6400:], crossed)
        for live in (ot.OnlineOmnipredictor(base), ot.OnlineOmnipredictor(base, anchor=ALONE))
    )
    assert whole < 0.25 * filters_alone


def test_late_outcomes_do_not_hand_the_forecast_to_a_quick_filter():
    def truth(x):  # by the time that a swing's outcomes are known, the opposite one is under way
        return base(x) + 2 * (torch.arange(len(x)) * math.pi / 256).sin()

    x, y = rows(8000, truth)
    preds, _ = run(ot.OnlineOmnipredictor(base, anchor=ALONE), x, y, 16, delay=16)
    assert excess(preds, x, y, truth) < excess(base(x).sigmoid(), x, y, truth) + 0.08


@pytest.mark.parametrize(("scale", "offset", "width"), [(1e-9, 1.0, 4), (1e120, 0, 4), (1, 0, 300)])
def test_features_of_any_scale_or_number_do_no_harm(scale, offset, width):
    x, y = rows(3200, flipped, width=width)
    live = ot.OnlineOmnipredictor(anchor=ALONE)
    preds = play(live, x.double() * scale + offset, y, 32)
    assert live.head.anchor.filters.means.shape[1] <= 130
    allowed = 0.02 if (scale, width) == (1e-9, 4) else 0.25
    assert excess(preds[1600:], x[1600:], y[1600:], flipped) < allowed


@given(st.integers(0, 1000), st.sampled_from([1, 3, 12]))
def test_a_filters_step_is_newtons_on_the_posterior(seed, count):
    source, filters = np.random.default_rng(seed), Filters.at_base_model(3)
    filters.walk(5.0)
    inputs, masses = 0.3 * source.normal(size=(count, 5)), source.uniform(0.5, 2, count)
    target, before = source.random(count) < 0.5, copy.deepcopy(filters)
    if count == 1:
        filters.observe_one(inputs[0], bool(target[0]), masses[0])
    else:
        filters.observe(inputs, target, masses)

    def log_loss(coefficients):
        x, y, w = (torch.tensor(part, dtype=torch.float64) for part in (inputs, target, masses))
        return nn.functional.binary_cross_entropy_with_logits(x @ coefficients, y, w) * count

    for k, mean in enumerate(torch.from_numpy(before.means)):
        curvature = torch.autograd.functional.hessian(log_loss, mean).numpy()
        covariance = np.linalg.inv(np.linalg.inv(before.covariances[k]) + curvature)
        step = covariance @ torch.autograd.functional.jacobian(log_loss, mean).numpy()
        assert np.allclose(filters.covariances[k], covariance)
        assert np.allclose(filters.means[k], mean.numpy() - step)


@pytest.mark.parametrize("sizes", [[3], [3, 5], [3, 5, 4]])
def test_the_quick_trainer_takes_autograds_and_adams_steps(sizes):
    networks = Perceptron.random(sizes, generator=torch.Generator(), activation="abs")
    quick, usual = PerceptronTrainer(networks, []), ModuleTrainer(networks, [])
    x, y = (part.numpy() for part in rows(40, crossed, width=3))
    for step in range(12):
        quick = copy.deepcopy(quick) if step == 5 else quick
        for trainer in (quick, usual):
            trainer.step(x, lambda outputs: (outputs - y) / 40, 0.02)
    assert np.allclose(quick(x), usual(x), atol=1e-5)
    assert np.abs(quick(x)).max() > 0.1


@given(st.lists(st.integers(0, 700), max_size=6))
def test_numbers_taken_in_blocks_are_the_generators_own(counts):
    draws, generator = Draws(torch.Generator().manual_seed(3)), torch.Generator().manual_seed(3)
    for count in counts:
        assert draws.take(count).tolist() == torch.rand(count, generator=generator).tolist()
    assert torch.equal(draws.generator().get_state(), generator.get_state())


@pytest.mark.parametrize("scale", [1.0, 50.0, 1e30, math.inf])
@pytest.mark.parametrize("shape", ["(N,)", "(N, 1)", "(N, 2)", "array", "module"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_plain_reader_agrees_with_the_adapter(scale, shape, dtype):
    model = {
        "(N,)": lambda x: x.mul_(scale)[:, 0],
        "(N, 1)": lambda x: scale * x[:, :1],
        "(N, 2)": lambda x: torch.stack([x[:, 1], scale * x[:, 0]], dim=1),
        "array": lambda x: scale * x[:, 0].numpy(),
        "module": nn.Sequential(nn.Dropout(), nn.Linear(4, 1)),
    }[shape]
    x, live = rows(9, base)[0].to(dtype), ot.OnlineOmnipredictor(model)
    live(x)
    logits, features = PlainReader.of(live.viewer)(x, x.numpy())
    assert logits.dtype == np.float32
    assert np.allclose(logits, live.viewer(x).logits.detach().numpy(), rtol=1e-6)
    assert np.array_equal(features, rows(9, base)[0].to(dtype).numpy())


def test_the_default_names_what_it_refuses_and_keeps_none_of_the_callers_memory():
    x, y = rows(600, flipped)
    live, twin = ot.OnlineOmnipredictor(base), ot.OnlineOmnipredictor(base)
    row, weight = torch.zeros(1, 4), torch.zeros(1, dtype=torch.float64)
    for own, outcome in zip(x.split(1), y.split(1), strict=True):
        live.update(row.copy_(own), live.sample(row), outcome, weights=weight.fill_(1))
        weight.fill_(9)
    for bad, cause in [(x[:2] / 0, "finite"), (x[:2] * math.nan, "NaN"), (x[:2, :3], "number of")]:
        with pytest.raises(ValueError, match=cause):
            live.sample(bad)
    play(twin, x, y)
    assert torch.equal(live(x), twin(x))
    with pytest.raises(ValueError, match="needs an anchor above 0"):
        ot.OnlineOmnipredictor(drift=True, anchor=0)


@pytest.mark.parametrize("delay", [0, 3])
def test_updates_that_wait_for_a_round_are_reported_and_saved(delay, tmp_path):
    x, y = rows(900, flipped)
    live, preds = ot.OnlineOmnipredictor(base), []
    while len(preds) < 600 or not live.head.unsettled:
        preds.append(live.sample(x[len(preds)][None]))
        if (done := len(preds) - 1 - delay) >= 0:
            live.update(x[done][None], preds[done], y[done])
    wanted = ot.functional.threshold_calibration_error(torch.cat(preds[: done + 1]), y[: done + 1])
    assert live.errors()["rows"] == done + 1
    assert live.errors()["threshold_calibration_error"] == pytest.approx(float(wanted), rel=1e-4)
    live.save(tmp_path / "live")
    twins = [ot.load(tmp_path / "live", base), pickle.loads(pickle.dumps(live))]
    expected = run(live, x[-200:], y[-200:], 1, delay)[0]
    assert all(run(twin, x[-200:], y[-200:], 1, delay)[0].equal(expected) for twin in twins)


def test_joined_updates_keep_the_default_within_the_rate_against_an_adversary():
    live = ot.OnlineOmnipredictor(adversary.ANCHORS["wrong"])
    record = adversary.play(live, adversary.Contrary(), 4000)
    assert max(adversary.errors(*record)) <= adversary.allowance(4000)
    assert live.head.game.schedule.squares <= 4000


@pytest.mark.parametrize("truth", [flipped, crossed])
@pytest.mark.parametrize(("batch", "place"), [(32, 3), (32, 1000), (1, 0), (1, 20)])
def test_one_wild_value_does_not_flatten_its_feature(truth, batch, place):
    half = 800 if batch == 1 else 3200
    x, y = rows(2 * half, truth)
    wild = x.clone()
    wild[place, 1] = 1e6
    usual, after = (
        excess(play(ot.OnlineOmnipredictor(base), own, y, batch)[half:], x[half:], y[half:], truth)
        for own in (x, wild)
    )
    assert after < usual + 0.02


def test_a_lasting_change_of_scale_is_still_followed():
    x, y = rows(6400, flipped)
    grown = torch.cat([x[:3200] * torch.tensor([1, 1e-6, 1, 1]), x[3200:]])
    preds = play(ot.OnlineOmnipredictor(base), grown, y, 32)
    assert excess(preds[3840:], x[3840:], y[3840:], flipped) < 0.03
