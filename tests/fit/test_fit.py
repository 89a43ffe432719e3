import pytest
import torch
from torch import nn

import omnitorch as ot
from benchmarks.cases import ADULT, cases, figures
from omnitorch._fit import AnchoredGame, held_out_figures
from omnitorch._predictor.adapter import ModelAdapter
from omnitorch._predictor.scoring import read_rows
from omnitorch.hypotheses import MLP, Finite, Linear, Stumps, Trees
from tests.problems import factory, first_feature, first_feature_of, linear, problem, quadrants

BENT = problem()


def test_adult():
    case = next(case for case in cases(ADULT, seed=0) if case.base == "mlp")
    found = figures(ot.fit(case.model, (case.fit.x, case.fit.y))(case.test.x), case.test)
    assert found["log_loss"] <= 0.300
    assert found["calibration"] <= 0.010


@pytest.mark.parametrize(("rows", "allowed"), [(300, 0.02), (2000, 0.004)])
@pytest.mark.parametrize("seed", range(5))
def test_it_does_no_harm_to_a_true_model(rows, allowed, seed):
    model = linear(*torch.linspace(-0.8, 0.8, 10).tolist()).requires_grad_(False)
    true = problem(lambda x: model(x)[:, 0], rows, 10, seed)
    assert true.excess(ot.fit(model, true.data, seed=seed)(true.new_x)) <= allowed


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"hypotheses": MLP(depth=2, hard_thresholds=True)},
        {"hypotheses": factory},
        {"hypotheses": Trees(count=10)},
        {"hypotheses": Finite(quadrants)},
        {"losses": ot.losses.GLMLosses()},
        {"losses": ot.losses.ConvexLipschitzLosses()},
        {"losses": ot.losses.LipschitzLosses()},
        {"losses": [ot.losses.Squared(), lambda a, y: (a - y).abs() ** 3]},
    ],
)
def test_an_interaction_is_learnt(options):
    additive = ot.fit(first_feature(), BENT.data, max_epochs=0)
    omni = ot.fit(first_feature(), BENT.data, **options)
    assert BENT.excess(omni(BENT.new_x)) < 0.65 * BENT.excess(additive(BENT.new_x))


@pytest.mark.parametrize("hypotheses", [Linear(), Stumps()], ids=repr)
def test_without_a_model_it_starts_from_the_base_rate(hypotheses):
    plain = problem(lambda x: 2 * x[:, 1] - 1)
    assert plain.excess(ot.fit(None, plain.data, hypotheses=hypotheses)(plain.new_x)) < 0.01


def test_a_useless_overconfident_model_is_overruled():
    noise = problem(lambda x: 0 * x[:, 0] - 1)
    assert noise.excess(ot.fit(linear(500.0, 0, 0, 0), noise.data)(noise.new_x)) < 0.003


def test_rare_outcomes():
    rare = problem(lambda x: x[:, 0] + 1.5 * (x[:, 1] > 0) - 6.8, rows=20_000)
    assert rare.y.mean() < 0.006
    preds = ot.fit(first_feature(), rare.data)(rare.new_x)
    assert preds.mean() / rare.truth.mean() == pytest.approx(1, abs=0.25)
    assert rare.excess(preds) < 0.0008


def test_a_few_discrete_columns():
    cells = problem(lambda x: 3 * (x[:, 0] > 0).ne(x[:, 1] > 0) - 2.0 + (x[:, 2] > 0))
    omni = ot.fit(None, (cells.x > 0, cells.y))
    assert cells.excess(omni(cells.new_x > 0)) < 0.01


@pytest.mark.parametrize(
    "spoil", [lambda x: 0 * x, lambda x: x * 1e30, lambda x: x.repeat(1, 3), lambda x: x[:, :0]]
)
@pytest.mark.parametrize("positives", [1, 15])
def test_degenerate_tables_give_probabilities_near_the_base_rate(spoil, positives):
    x, y = spoil(BENT.x[:30]), (torch.arange(30) < positives).float()
    assert ot.fit(None, (x, y))(x).mean() == pytest.approx(positives / 30, abs=0.03)


def test_separable_classes():
    omni = ot.fit(first_feature(), (BENT.x, BENT.x[:, 0] > 0))
    assert ((omni(BENT.new_x) - (BENT.new_x[:, 0] > 0).float()).abs() > 0.1).float().mean() < 0.03


def test_groups_come_out_unbiased_even_if_the_hypotheses_cannot_see_them():
    def bias(**options):
        omni = ot.fit(first_feature(), BENT.data, features=lambda x: x[:, :1], **options)
        return ot.functional.multiaccuracy_error(omni(BENT.x), BENT.y, quadrants(BENT.x))

    assert bias(groups=quadrants) < 0.002 and bias() > 0.05


def test_a_wavy_miscalibration_is_repaired_from_scores_alone():
    wavy = problem(lambda x: x[:, 0] + 1.5 * (3 * x[:, 0]).sin(), rows=5000)
    omni = ot.fit(None, (None, wavy.y), scores=wavy.x[:, 0].sigmoid(), output="probs")
    assert wavy.excess(omni(scores=wavy.new_x[:, 0].sigmoid())) < 0.004
    with pytest.raises(ValueError, match="scores="):
        omni(wavy.new_x)


def test_a_weight_of_two_counts_as_two_rows():
    plain = problem(lambda x: x[:, 0])
    weights = 1 + plain.y
    rows = torch.arange(len(weights)).repeat_interleave(weights.long())
    weighted = ot.fit(first_feature(), plain.data, weights=weights)(plain.new_x)
    repeated = ot.fit(first_feature(), (plain.x[rows], plain.y[rows]), max_epochs=0)(plain.new_x)
    assert (weighted - repeated).abs().mean() < 0.02
    assert (weighted - 2 * plain.truth / (1 + plain.truth)).abs().mean() < 0.02


def test_the_scale_of_weights_and_rows_of_weight_zero_change_nothing():
    weights = 1024.0 * (torch.arange(1500) < 900)
    part = ot.fit(first_feature(), (BENT.x[:900], BENT.y[:900]))
    assert torch.equal(ot.fit(first_feature(), BENT.data, weights=weights)(BENT.x), part(BENT.x))


@pytest.mark.parametrize("hypotheses", [None, factory])
def test_the_seed_fixes_the_predictor_whatever_the_callers_modes(hypotheses):
    def preds(seed):
        model = lambda x: x[:, 0]  # noqa: E731
        return ot.fit(model, BENT.data, hypotheses=hypotheses, seed=seed, max_epochs=1)(BENT.x)

    state = torch.get_rng_state()
    first = preds(1)
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(first, preds(2))
    for mode in (torch.inference_mode(), torch.no_grad(), torch.autocast("cpu")):
        with mode:
            assert torch.equal(first, preds(1))


def test_the_default_dtype_does_not_matter():
    model = first_feature()
    usual = ot.fit(model, BENT.data)(BENT.x)
    torch.set_default_dtype(torch.float64)
    try:
        assert torch.equal(ot.fit(model, BENT.data)(BENT.x), usual)
    finally:
        torch.set_default_dtype(torch.float32)


def test_held_out_figures_foretell_new_rows():
    large = problem(rows=8000)
    viewer = ModelAdapter(first_feature())
    game = AnchoredGame(read_rows(viewer, large.data), MLP())
    before = held_out_figures(game)
    game.play_epoch()
    preds = ot.Predictor(viewer, game.head())(large.new_x)
    expected = nn.functional.binary_cross_entropy(preds, large.truth)
    assert held_out_figures(game)["log_loss"] == pytest.approx(float(expected), abs=0.02)
    assert held_out_figures(game)["log_loss"] < before["log_loss"] - 0.05
    assert 0 < held_out_figures(game)["calibration_error"] < 0.02


def poked(values, value):
    return values.clone().index_fill(0, torch.tensor(7), value)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((poked(BENT.x, torch.nan), BENT.y), {}, "x contains NaN, first in row 7"),
        ((BENT.x, poked(BENT.y, torch.nan)), {}, "target contains NaN"),
        ((BENT.x, poked(BENT.y, 2)), {}, "0 and 1"),
        ((BENT.x, 2 * BENT.y - 1), {}, "0 and 1"),
        ((BENT.x, BENT.y[1:]), {}, "lengths"),
        ((BENT.x[:0], BENT.y[:0]), {}, "no rows"),
        ((BENT.x[:9], BENT.y[:9]), {}, "too few rows"),
        ((BENT.x, 0 * BENT.y), {}, "single class"),
        (BENT.data, {"weights": BENT.y}, "single class"),
        (BENT.data, {"weights": -BENT.y}, "negative"),
        (BENT.data, {"output": "probs"}, 'output="logits"'),
        (BENT.data, {"output": "odds"}, "output must be"),
        (BENT.data, {"features": "body"}, "no submodule"),
        (BENT.data, {"features": lambda x: x / 0}, "finite"),
        (BENT.data, {"groups": lambda x: x}, r"groups must lie in \[-1, 1\]"),
        (BENT.data, {"hypotheses": MLP}, r"MLP\(\)"),
        (BENT.data, {"seed": 0.5}, "seed"),
        (BENT.data, {"max_epochs": -1}, "max_epochs"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ot.fit(first_feature(), data, **options)


@pytest.mark.parametrize(("rows", "allowed"), [(300, 0.02), (2000, 0.004)])
def test_it_does_no_harm_with_a_wide_embedding(rows, allowed):
    wide = problem(lambda x: x[:, 0], rows, 384)
    assert wide.excess(ot.fit(lambda x: x[:, 0], wide.data, max_epochs=1)(wide.new_x)) <= allowed


@pytest.mark.parametrize("most", [2, 5])
def test_repeated_rows_are_not_learnt_by_heart(most):
    true = problem(lambda x: x[:, 0], 1000, 10)
    weights = 1 + torch.arange(1000) % most
    rows = torch.arange(1000).repeat_interleave(weights)
    data, model = (true.x[rows], true.y[rows]), first_feature_of
    assert true.excess(ot.fit(model, data)(true.new_x)) < 0.005
    # The two have other folds, so for any one seed only one may give a chance pattern some weight.
    repeated, weighted = (
        sum(ot.fit(model, *given, weights=own, max_epochs=0, seed=s)(true.new_x) for s in range(4))
        for *given, own in ((data, None), (true.data, weights))
    )
    assert (repeated - weighted).abs().mean() / 4 < 0.015


def test_very_uneven_weights_get_a_warning():
    with pytest.warns(UserWarning, match="1500 rows count as"):
        ot.fit(None, BENT.data, weights=(4 * BENT.x[:, 0]).exp(), max_epochs=0)
