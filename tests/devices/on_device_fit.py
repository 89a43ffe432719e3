"""`fit` gives what it gives on the CPU."""

import pickle

import numpy as np
import pytest
import torch
from torch import nn

import omnitorch as ot
from omnitorch import hypotheses as hs
from omnitorch import losses as ls
from omnitorch._core import borrowed_global_state

from ..lightning.cases import X, Y, base
from ..problems import tilted
from . import simulator
from .cases import (
    ANIMALS,
    CLASSES,
    COSTS,
    CPU,
    LABELS,
    NARROW,
    WIDE,
    as_on_cpu,
    close,
    parts_of,
    signs,
    tiny,
)


def test_the_device_enforces_its_rules(plugged):
    there, here = torch.ones(2, device=plugged), torch.ones(2)
    assert (there[torch.tensor([0])] + torch.tensor(2.0)).tolist() == [3]
    draw = {"device": plugged, "generator": torch.Generator()}
    for broken in (lambda: there * here, lambda: here[there.long()], lambda: torch.rand(1, **draw)):
        with pytest.raises(RuntimeError, match="cpu"):
            broken()
    with pytest.raises(TypeError, match="NumPy"):
        np.asarray(there)
    assert there.double().device == plugged
    with simulator.without_float64(), pytest.raises(TypeError, match="float64"):
        there.double()


def agreement(x):
    return (x[:, 1:2] * x[:, 2:]).sign()


def wide(x):
    return (x[:, :1] * x[:, 1:2] * torch.linspace(1, 2, 300, device=x.device)).sin()


def repeated(device):
    return {"ids": torch.arange(601, device=device) // 3, "weights": (1 + Y).to(device)}


FITS = {
    "groups": lambda on: (base(), X, Y, {"groups": signs, **repeated(on)}),
    "declared": lambda on: (base(), X, Y, {"losses": [ls.Hinge()]}),
    "exact": lambda on: (base(), X, Y, {"hypotheses": [hs.Stumps(), hs.Finite(agreement)]}),
    "linear": lambda on: (None, X, Y, {"hypotheses": hs.Linear(steps=3), "losses": ls.GLMLosses()}),
    "repeats": lambda on: (base(), X[:100].repeat(6, 1), Y[:100].repeat(6), {}),
    "integers": lambda on: (None, (X * 2**26).long(), Y, {}),
    "classes": lambda on: (
        tilted(),
        ANIMALS,
        CLASSES,
        {"task": "multiclass", "losses": [ls.CostTable(COSTS.to(on))], "groups": signs},
    ),
    "wide classes": lambda on: (None, ANIMALS, CLASSES, {"task": "multiclass", "features": wide}),
    "labels": lambda on: (tilted(), ANIMALS, LABELS, {"task": "multilabel", "groups": signs}),
}


# The part of the learner that a case is there for.
PARTS = {"groups": "perceptron", "repeats": "forest", "linear": "curves"}
PARTS |= {"classes": "region_shifts", "wide classes": "linear_term"}


@pytest.mark.parametrize(
    ("case", "device"),
    [
        *((case, NARROW) for case in FITS),
        *((case, WIDE) for case in ("groups", "integers", "classes")),
    ],
    indirect=["device"],
)
def test_a_fit_follows_its_model_and_rows(case, device):
    def run(on):
        model, x, y, options = FITS[case](on)
        model, x = model and model.to(on), x.to(on)
        options = {"hypotheses": [tiny(), hs.Trees(count=2)], "max_epochs": 1} | options
        omni = ot.fit(model, (x, y.to(on)), **options)
        assert PARTS.get(case, "remap") in parts_of(omni)
        omni.save("omni.safetensors")
        code = {k: v for k, v in options.items() if k in ("features", "groups", "hypotheses")}
        close(ot.load("omni.safetensors", model, **code).to(on)(x), omni(x), 1e-6)
        close(pickle.loads(pickle.dumps(omni)).cpu()(x.cpu()), omni(x), 1e-5)
        assert omni.sample(x, torch.Generator()).shape == omni(x).shape
        assert len(omni.decide(x, ls.ZeroOne())) == len(x)
        return omni(x).to(on) if case == "integers" else omni(x)

    as_on_cpu(run, device, 0.02)


def test_a_network_factory(narrow, monkeypatch):
    def on_cpu(generator, _):  # the simulated device has no generator of its own
        return borrowed_global_state(generator, CPU)

    monkeypatch.setattr("omnitorch._oracles.neural.borrowed_global_state", on_cpu)
    options = {
        "hypotheses": hs.Network(lambda width: nn.Linear(width, 1), steps=3),
        "max_epochs": 1,
    }
    as_on_cpu(lambda on: ot.fit(base().to(on), (X, Y), **options)(X), narrow, 0.02)


def test_a_function_that_fails_anywhere_shows_every_error(narrow):
    weight = torch.ones(7, device=narrow)
    with pytest.raises(RuntimeError, match=r"(?s)on toy:0 it fails too: .*size mismatch"):
        ot.fit(lambda x: x @ weight, (X, Y))


class Graph:
    """Moves in place, as PyTorch Geometric's do."""

    def __init__(self, nodes):
        self.nodes = nodes

    def to(self, device):
        self.nodes = self.nodes.to(device)
        return self


class OnGraphs(nn.Sequential):
    def forward(self, graph):
        return self[0](graph.nodes)


def test_an_input_with_its_own_to_is_moved_as_a_copy(narrow):
    def run(on):
        graph, options = Graph(X), {"features": "0", "hypotheses": tiny(), "max_epochs": 1}
        preds = ot.fit(OnGraphs(base()).to(on), [(graph, Y)], **options)(graph)
        assert graph.nodes is X
        return preds

    as_on_cpu(run, narrow, 0.02)
