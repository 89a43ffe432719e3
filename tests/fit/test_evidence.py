"""Rows of one person, and repeats, share a fold and count once."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import omnitorch as ot
from omnitorch._core import ALONE, Ranks
from omnitorch._data import Rows, View
from omnitorch._fit.evidence import as_evidence, cut_folds, find_clusters
from tests.problems import first_feature_of, problem

PEOPLE = problem(first_feature_of, rows=150, features=8)


def rows_of(x, y, ids=None):
    view = View(x[:, 0], x, x[:, :0], x[:, :0].long())
    return Rows(view, y, torch.ones_like(y), ids)


@pytest.mark.parametrize("copies", [2, 17, 300])
def test_any_number_of_repeats_does_no_harm(copies):
    data = PEOPLE.x.repeat(copies, 1), PEOPLE.y.repeat(copies)
    assert PEOPLE.excess(ot.fit(first_feature_of, data)(PEOPLE.new_x)) < 0.02


def kinds(x):
    return pd.DataFrame((3 * x).round().numpy()).add_prefix("c").astype("category")


@pytest.mark.parametrize("copies", [3, 20])
@pytest.mark.parametrize(
    "shown",
    [
        lambda x: None,
        lambda x: x[:, 1:2],
        lambda x: x + 1000,
        lambda x: (3 * x[:, 1:4]).round(),
        lambda x: kinds(x[:, 1:4]),
        lambda x: pd.DataFrame({"a": x[:, 1].numpy(), "b": np.where(x[:, 2] > 0, "u", "v")}),
    ],
    ids=["scores", "one column", "offset", "integers", "categories", "mixed"],
)
def test_repeats_are_found_in_any_kind_of_table(shown, copies):
    people = problem(first_feature_of, rows=200, features=12)
    x = people.x.repeat(copies, 1)
    omni = ot.fit(None, (shown(x), people.y.repeat(copies)), scores=x[:, 0], max_epochs=1)
    assert people.excess(omni(shown(people.new_x), people.new_x[:, 0])) < 0.04


@pytest.mark.parametrize("levels", [60, 1000])
@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_a_category_that_settles_its_rows_and_their_outcome_is_no_repeat(levels, noise):
    rng = np.random.default_rng(0)
    shop, sizes = rng.integers(levels, size=6000), rng.normal(size=levels)
    frame = pd.DataFrame({"shop": pd.Categorical(shop), "size": sizes[shop]})
    y = (shop % 2 == 1) ^ (rng.random(6000) < noise)
    assert np.abs(ot.fit(None, (frame, y), max_epochs=0)(frame).numpy() - shop % 2).mean() < 0.1


def test_ids_are_not_joined_by_rows_that_are_equal_by_chance():
    x = problem(rows=1200).x.round()
    clusters = find_clusters(rows_of(x, (x[:, 0] > 0).float(), torch.arange(1200) // 3), ALONE)
    assert torch.equal(clusters.first, torch.arange(1200) // 3 * 3)


def test_positives_that_were_oversampled_are_not_learnt_by_heart():
    rare = problem(lambda x: x[:, 0] - 3, rows=2000, features=8)
    chosen = torch.arange(2000).repeat_interleave(1 + 29 * rare.y.long())
    weights = 1 / (1 + 29 * rare.y[chosen])
    omni = ot.fit(lambda x: x[:, 0] - 3, (rare.x[chosen], rare.y[chosen]), weights=weights)
    assert rare.excess(omni(rare.new_x)) < 0.004


def test_a_small_table_that_settles_the_outcome_is_learnt():
    bits = (problem(rows=1600).x[:, :3] > 0).float()
    y = bits.sum(1) % 2
    assert (ot.fit(None, (bits, y))(bits) - y).abs().max() < 0.1


@pytest.mark.parametrize("by_name", [False, True])
def test_near_copies_need_ids(by_name):
    visits = PEOPLE.x.repeat(12, 1)
    visits += 0.05 * torch.randn(visits.shape, generator=torch.Generator().manual_seed(0))
    y, ids = PEOPLE.y.repeat(12), np.tile([f"p{number}" for number in range(150)], 12)
    frame, new = (pd.DataFrame(x.numpy()).add_prefix("x") for x in (visits, PEOPLE.new_x))
    if by_name:
        omni = ot.fit(first_feature_of, (frame.assign(person=ids), y), ids="person")
        assert PEOPLE.excess(omni(new)) < 0.02
    else:
        assert PEOPLE.excess(ot.fit(first_feature_of, (visits, y), ids=ids)(PEOPLE.new_x)) < 0.02
        assert PEOPLE.excess(ot.fit(first_feature_of, (visits, y))(PEOPLE.new_x)) > 0.2


def test_too_few_ids_are_refused():
    with pytest.raises(ValueError, match="too few ids: at least 8 are needed, got 3"):
        ot.fit(None, PEOPLE.data, ids=np.arange(150) % 3)


@given(st.integers(0, 2**31))
def test_a_bootstraps_clusters_are_its_source_rows_and_share_a_fold(seed):
    generator = torch.Generator().manual_seed(seed)
    source = torch.randint(400, (600,), generator=generator)
    x, y = torch.randn(400, 1 + seed % 12, generator=generator)[source], (source % 2).float()
    clusters = find_clusters(rows_of(x + 1000 * (seed % 3 > 1), y), ALONE)
    same = clusters.first[:, None] == clusters.first
    assert (
        same[source[:, None] == source].all()
        and same.sum() < 1.05 * (source[:, None] == source).sum()
    )
    held_out = cut_folds(y, clusters, seed, ALONE)
    assert torch.equal(held_out, held_out[:, clusters.first]) and (held_out.sum(0) == 1).all()


def test_ranks_put_a_shared_id_in_the_same_fold():
    x, y, ids = PEOPLE.x, PEOPLE.y, torch.arange(150) * 7919
    halves = [rows_of(x, y, ids), rows_of(x + 1, 1 - y, ids.flip(0))]
    first, second = (
        cut_folds(rows.target, find_clusters(rows, ALONE), 0, Ranks(rank, 2))
        for rank, rows in enumerate(halves)
    )
    assert torch.equal(first, second.flip(1)) and first.any(1).all()


def test_copies_add_up_to_the_evidence_of_one_row():
    rows = rows_of(PEOPLE.x.repeat(40, 1), PEOPLE.y.repeat(40))
    scaled = as_evidence(rows, find_clusters(rows, ALONE), rows.view.logits.sigmoid()[None], ALONE)
    assert scaled.weights.sum() == pytest.approx(150)
