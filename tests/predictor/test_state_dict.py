"""Inside another module, a predictor reloads exactly or refuses."""

import copy

import pytest
import safetensors.torch
import torch
from torch import nn

import omnitorch as ot

from ..problems import first_feature, problem

SMALL = problem(rows=300)


def fitted(y=SMALL.y, max_epochs=1):
    hypotheses = [ot.hypotheses.MLP(width=4, steps=3), ot.hypotheses.Trees(count=2)]
    return ot.fit(first_feature(), (SMALL.x, y), hypotheses=hypotheses, max_epochs=max_epochs)


def holding(predictor):
    return nn.ModuleDict({"omni": predictor})


def test_the_same_predictor_reloads_also_from_its_file_and_without_a_digest(tmp_path):
    omni = fitted()
    tensors = {key: own.contiguous().clone() for key, own in holding(omni).state_dict().items()}
    safetensors.torch.save_file(tensors, tmp_path / "parent.safetensors")
    state = safetensors.torch.load_file(tmp_path / "parent.safetensors")
    omni.save(tmp_path / "omni.safetensors")
    released = {key: value for key, value in state.items() if "digest" not in key}
    for twin in (copy.deepcopy(omni), ot.load(tmp_path / "omni.safetensors", first_feature())):
        for own in (state, released):
            holding(twin).load_state_dict(own)
            assert torch.equal(twin(SMALL.x), omni(SMALL.x))
    assert holding(omni).load_state_dict({}, strict=False).missing_keys


@pytest.mark.parametrize("max_epochs", [0, 1])
@pytest.mark.parametrize("strict", [True, False])
def test_another_predictor_is_refused_and_nothing_changes(max_epochs, strict):
    state = holding(fitted(max_epochs=max_epochs)).state_dict()
    other = fitted(SMALL.y.flip(0), max_epochs)
    before = other(SMALL.x)
    for own in (state, {key: value for key, value in state.items() if "digest" not in key}):
        with pytest.raises(RuntimeError, match=r"another predictor under 'omni'.*ot\.load"):
            holding(other).load_state_dict(own, strict=strict)
    assert torch.equal(other(SMALL.x), before)


def test_a_stream_that_has_moved_on_is_refused():
    live = ot.OnlineOmnipredictor(first_feature())
    live.update(SMALL.x[:20], live.sample(SMALL.x[:20]), SMALL.y[:20])
    state = copy.deepcopy(holding(live).state_dict())
    holding(live).load_state_dict(state)
    live.update(SMALL.x[20:40], live.sample(SMALL.x[20:40]), SMALL.y[20:40])
    with pytest.raises(RuntimeError, match="another predictor"):
        holding(live).load_state_dict(state)
