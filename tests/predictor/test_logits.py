"""Extreme scores, and scores on the wrong scale."""

import json
import math
import pickle
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import omnitorch as ot
from omnitorch._predictor import ModelAdapter
from tests.predictor.test_file import SAVED
from tests.predictor.test_models import SMALL, quick
from tests.problems import first_feature, quadrants

Z = 2 * SMALL.x[:, 0]


def logits(scores, output="logits", **options):
    scores = torch.as_tensor(scores, dtype=torch.float64)
    return ModelAdapter(output=output, **options)(None, scores).logits


def test_extreme_scores_keep_their_values():
    margins = [-1e29, -1e9, 0.5, 3e9]
    assert torch.equal(logits(margins), torch.tensor(margins))
    expected = torch.tensor([-300, -40, 40, 300]) * math.log(10)
    pairs = [[1, 1e-300], [1, 1e-40], [1e-40, 1], [1e-300, 1]]
    torch.testing.assert_close(logits(pairs, "probs"), expected)
    torch.testing.assert_close(logits([1e-300, 1e-40], "probs"), expected[:2])


@pytest.mark.parametrize("tails", ["kept", "tempered"])
def test_far_apart_scores_stay_apart(tails):
    sizes = [1, 19, 21, 1e6, 1e9, 1.1e9, 1e30, 1e38, 1e39, 1e300, math.inf]
    margins = logits([-size for size in reversed(sizes)] + sizes, tails=tails)
    pairs = [[1, 0], [1, 5e-324], [1, 1e-40], [1e-40, 1], [5e-324, 1], [0, 1]]
    for found in (margins, logits(pairs, "probs", tails=tails)):
        assert found.isfinite().all() and (found.diff() > 0).all()


@given(
    st.tuples(st.lists(st.floats(allow_nan=False), min_size=2), st.just("logits"))
    | st.tuples(st.lists(st.floats(0, 1), min_size=2), st.just("probs")),
    st.sampled_from(["kept", "tempered"]),
)
def test_logits_are_finite_and_in_order(case, tails):
    found = logits(sorted(case[0]), case[1], tails=tails)
    assert found.dtype == torch.float32 and found.isfinite().all() and (found.diff() >= 0).all()


def test_version_1_keeps_its_limits_when_saved_again(tmp_path):
    code = {"model": first_feature(), "groups": quadrants}
    old = ot.load(SAVED / "v1-mlp.safetensors", **code)
    old.save(tmp_path / "again")
    x = torch.tensor(json.loads((SAVED / "v1.json").read_text())["x"][:3])
    scores = torch.tensor([-math.inf, 1e9, 50])
    for omni in (old, ot.load(tmp_path / "again", **code), pickle.loads(pickle.dumps(old))):
        assert omni.viewer(x, scores).logits.tolist() == [-20, 1e6, 50]
    quick(first_feature()).save(tmp_path / "new")
    assert ot.load(tmp_path / "new", first_feature()).viewer(x, scores).logits[1] == 1e9


def sometimes_wild(x):
    return torch.where(x[:, 0].abs() > 2, x[:, 0] * math.inf, x[:, 0])


def test_wild_scores_do_a_stream_no_harm():
    streams = [ot.OnlineOmnipredictor(model) for model in (first_feature(), sometimes_wild)]
    for live in streams:
        for x, y in zip(SMALL.x.split(10), SMALL.y.split(10), strict=True):
            live.update(x, live.sample(x), y)
    assert excess_of_the_tame_rows(*streams) < 0.03


@pytest.mark.parametrize("learn", [ot.fit, ot.paper.boost])
def test_wild_scores_do_a_fit_no_harm(learn):
    fits = [learn(model, SMALL.data) for model in (first_feature(), sometimes_wild)]
    assert excess_of_the_tame_rows(*fits) < 0.06


def excess_of_the_tame_rows(plain, wild):
    tame = SMALL.new_x[:, 0].abs() <= 2
    rest = SMALL._replace(new_x=SMALL.new_x[tame], truth=SMALL.truth[tame])
    assert wild(SMALL.new_x).isfinite().all()
    return rest.excess(wild(rest.new_x)) - rest.excess(plain(rest.new_x))


def test_probabilities_where_logits_were_fitted_get_a_warning(tmp_path):
    quick(None, None, scores=Z).save(tmp_path / "omni")
    with pytest.warns(UserWarning, match="fitted on logits") as caught:
        ot.load(tmp_path / "omni")(scores=Z[:30].sigmoid())
    assert caught[0].filename == __file__


def test_true_logits_get_no_warning():
    narrow = 0.5 + Z / 8  # nearly all in [0, 1]
    with warnings.catch_warnings(action="error"):
        omni = quick(None, None, scores=Z)
        for scores in (Z, *Z[:60].split(2), Z[:10].sigmoid(), Z[:3].sigmoid().repeat(50)):
            omni(scores=scores)
        quick(None, None, scores=narrow)(scores=narrow[(narrow > 0) & (narrow < 1)][:100])
        quick(None, None, scores=torch.stack([0.5 - Z, 0.5 + Z], 1))
        pairs = torch.stack([-Z, Z], 1).bfloat16().softmax(1)
        quick(None, None, scores=pairs, output="probs")(scores=pairs)


@pytest.mark.parametrize(
    ("output", "good", "bad", "message"),
    [
        ("logits", [-Z, Z], [1 - Z.sigmoid(), Z.sigmoid()], "sum to 1 in every row"),
        ("probs", [1 - Z.sigmoid(), Z.sigmoid()], [Z.cos().abs(), Z.sigmoid()], "do not sum to 1"),
    ],
)
def test_two_columns_on_the_wrong_scale_get_a_warning(output, good, bad, message):
    good, bad = torch.stack(good, 1), torch.stack(bad, 1)
    with pytest.warns(UserWarning, match=message):
        quick(None, None, scores=bad, output=output)
    omni = quick(None, None, scores=good, output=output)
    with pytest.warns(UserWarning, match=message):
        omni(scores=bad)
