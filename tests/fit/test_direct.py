"""Categories with many levels, wide tables, rare outcomes and extreme scores."""

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from torch.nn.functional import binary_cross_entropy

import omnitorch as ot
from tests.problems import Problem, first_feature_of, problem


def shops(levels, rows, spread):
    rng = np.random.default_rng(0)
    effects, codes = spread * rng.normal(size=levels), rng.integers(levels, size=rows)
    y = rng.random(rows) < 1 / (1 + np.exp(-effects[codes]))
    return np.char.add("s", np.arange(levels).astype(str)), effects, codes, y


@pytest.mark.parametrize(("levels", "rows"), [(300, 6000), (100_000, 400_000)])
def test_level_effects_are_as_good_as_the_exact_posterior(levels, rows):
    names, effects, codes, y = shops(levels, rows, spread=1.0)
    omni = ot.fit(None, (pd.DataFrame({"shop": names[codes]}), y), max_epochs=0)
    grid = np.linspace(-5, 5, 101)
    probs, wins = 1 / (1 + np.exp(-grid)), np.bincount(codes, y, levels)[:, None]
    losses = np.bincount(codes, minlength=levels)[:, None] - wins
    posterior = np.exp(wins * np.log(probs) + losses * np.log1p(-probs) - grid**2 / 2)
    best, truth = (
        torch.tensor(posterior @ probs / posterior.sum(1)),
        torch.tensor(effects).sigmoid(),
    )
    found = omni(pd.DataFrame({"shop": names})).double()
    assert binary_cross_entropy(found, truth) < binary_cross_entropy(best, truth) + 0.003
    assert omni(pd.DataFrame({"shop": ["new"]})).item() == pytest.approx(y.mean(), abs=0.03)


def test_levels_without_an_effect_get_none():
    names, _, codes, y = shops(1500, 5000, spread=0.0)
    preds = ot.fit(None, (pd.DataFrame({"shop": names[codes]}), y))(pd.DataFrame({"shop": names}))
    assert preds.std() < 0.02


def test_trees_find_an_interaction_of_a_category_and_a_gap():
    rng = np.random.default_rng(0)
    kind, size, gap = rng.integers(8, size=6000), rng.normal(size=6000), rng.random(6000) < 0.4
    frame = pd.DataFrame({"kind": kind.astype(str), "size": np.where(gap, np.nan, size)})
    frame["kind"] = "k" + frame["kind"]
    truth = np.where((kind % 2 == 0) == gap, 0.85, 0.15)
    omni = ot.fit(None, (frame, rng.random(6000) < truth), hypotheses=ot.hypotheses.Trees())
    assert np.abs(omni(frame).numpy() - truth).mean() < 0.05
    assert set(omni.summary["features"]) == {"kind", "size"}


@pytest.mark.parametrize("width", [100, 300, 1200])
def test_an_embedding_is_fitted_as_well_as_by_ridge_regression(width):
    hidden = problem(lambda x: 2 * x[:, 0] + x.sum(1) / 3, rows=1500, features=24)
    generator = torch.Generator().manual_seed(1)
    x = torch.cat([hidden.x, hidden.new_x]) @ torch.randn(24, width, generator=generator) / 5
    x, new_x = (x + 0.3 * torch.randn(x.shape, generator=generator)).tensor_split([1500])
    omni = ot.fit(None, (x, hidden.y), scores=2 * hidden.x[:, 0], max_epochs=1)
    seen, new = (
        torch.cat([a, 30 * b[:, :1]], 1) for a, b in ((x, hidden.x), (new_x, hidden.new_x))
    )
    ridges = (LogisticRegression(C=c, max_iter=500).fit(seen, hidden.y) for c in (1e-3, 3e-3, 1e-2))
    best = min(hidden.excess(torch.tensor(r.predict_proba(new)[:, 1]).float()) for r in ridges)
    assert hidden.excess(omni(new_x, 2 * hidden.new_x[:, 0])) < best + 0.003


def test_a_few_columns_that_matter_are_found_among_many():
    sparse = problem(lambda x: x[:, 0] + 2 * x[:, 5].abs() - 1.6 + x[:, 400], 2000, 600)
    assert sparse.excess(ot.fit(first_feature_of, sparse.data)(sparse.new_x)) < 0.015


@pytest.mark.parametrize("rate", [1e-4, 1e-7])
@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.parametrize("error", [0.0, 2.0])
def test_a_rare_outcome_keeps_its_size(rate, flipped, error):
    """All the positives of a huge population, and a weighted sample of its negatives."""
    rate, generator = max(rate, 1e-5) if flipped else rate, torch.Generator().manual_seed(0)
    y = torch.arange(5400) < 400
    x = torch.randn(5400, generator=generator) + 1.5 * y
    logits, weights = np.log(rate) + 1.5 * x - 1.125, torch.where(y, 1.0, 400 / 5000 / rate)
    sign = -1 if flipped else 1
    omni = ot.fit(None, (None, y ^ flipped), scores=sign * (logits + error), weights=weights)
    found = sign * omni(scores=sign * (logits[~y] + error)).double().logit()
    assert (found - logits[~y]).abs().mean() < 0.2


def test_a_true_models_far_tail_survives():
    wide = problem(lambda x: 4 * x[:, 0] - 4 + x[:, 1].abs(), rows=5000)
    preds = ot.fit(lambda x: 4 * x[:, 0] - 3.2, wide.data)(wide.new_x)
    far = (wide.truth < 1e-5) & (wide.truth > 1e-7)
    assert (preds[far] / wide.truth[far]).log10().abs().mean() < 0.6


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-6, 0), (1e28, 0), (100, 0), (1, 5000)])
def test_margins_on_any_scale_are_as_good_as_logits(scale, shift):
    x, y, new_x, truth = problem(lambda x: 2 * x[:, 0], features=1)
    omni = ot.fit(None, (None, y), scores=x[:, 0] * scale + shift, max_epochs=1)
    preds = omni(scores=new_x[:, 0] * scale + shift)
    assert Problem(x, y, new_x, truth).excess(preds) < 0.003
    assert roc_auc_score(truth > 0.9, preds) > 0.999
