"""A compiled base model is the model inside it."""

import pytest
import torch
from torch import nn

import omnitorch as ot

from ..problems import network, problem
from ..versions import needs_nested_compile

SMALL = problem(rows=200)
QUICK = {"hypotheses": ot.hypotheses.Stumps(), "max_epochs": 1}


class TwoInputs(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = network()

    def forward(self, left, right):
        return self.body(left + right)


def wrapped(model):
    return torch.compile(model, backend="eager")


def in_place(model):
    model.compile(backend="eager")
    return model


def in_part(model):
    model.body = wrapped(model.body)
    return model


@pytest.mark.parametrize("compiled", [wrapped, in_place, in_part])
def test_layers_dict_batches_and_files(compiled, tmp_path):
    x = {"right": SMALL.x / 2, "left": SMALL.x, "unused": SMALL.x}
    model, plain, path = compiled(TwoInputs().eval()), TwoInputs(), tmp_path / "omni.safetensors"
    with torch.no_grad():
        for part in SMALL.x.split(64):  # the graphs of a fit's batches exist before any hook does
            model(part.clone(), part.clone())
    first, second = (
        ot.fit(own, (x, SMALL.y), features="body.2", **QUICK) for own in (model, plain)
    )
    assert torch.equal(first(x), second(x))
    for saved, given in ((first, plain), (second, model)):
        saved.save(path)
        assert torch.equal(ot.load(path, given)(x), second(x))
    scored = ot.fit(model, (x, SMALL.y), features=lambda left, **_: left, **QUICK)
    assert scored(x).shape == SMALL.y.shape


def test_a_missing_layer_is_blamed_on_the_model(tmp_path):
    model, path = network(), tmp_path / "omni.safetensors"
    ot.fit(model, SMALL.data, features="2", **QUICK).save(path)
    with pytest.raises(ValueError, match="different base model: in model=, features='2' is no"):
        ot.load(path, nn.Sequential(model))


@needs_nested_compile
def test_a_predictor_compiles_around_a_compiled_model_whose_layer_it_reads():
    omni = ot.fit(wrapped(network()), SMALL.data, features="1", **QUICK)
    torch.testing.assert_close(wrapped(omni)(SMALL.x), omni(SMALL.x))
