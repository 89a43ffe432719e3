"""Small problems, and the forecasters that several tests go through."""

import torch
from torch import nn

import omnitorch as ot
from omnitorch import paper
from omnitorch.hypotheses import MLP, Finite, Linear, Network


def problem(rows, seed=0):
    """Features in [0, 1], and outcomes that `model` gets wrong."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.rand(rows, 3, generator=generator)
    return x, torch.bernoulli(0.1 + 0.8 * (x[:, 0] > 0.5), generator=generator)


def model(x):
    return 2 * x[:, 1] - 1


def halves(x):
    return (x > 0.5).float()


def factory(inputs):
    return nn.Sequential(nn.Linear(inputs, 4), nn.Dropout(), nn.Tanh(), nn.Linear(4, 1))


def play(live, x, y, batch=1):
    preds = []
    for rows, outcomes in zip(x.split(batch), y.split(batch), strict=True):
        preds.append(live.sample(rows))
        live.update(rows, preds[-1], outcomes)
    return torch.cat(preds)


_ONE_SIDED = paper.MultiplicativeWeights(signed=False)
SETTINGS = {
    "finite": {"model": model, "hypotheses": Finite(halves)},
    "unanchored": {"hypotheses": Finite(halves)},
    "horizon": {"hypotheses": Finite(halves), "horizon": 500},
    "basis": {"hypotheses": Finite(), "losses": ot.losses.ConvexLipschitzLosses(epsilon=0.2)},
    "mlp": {"model": model, "hypotheses": MLP(width=4), "groups": halves},
    "linear": {"hypotheses": Linear(), "losses": ot.losses.ProperLosses(epsilon=0.25)},
    "network": {"model": model, "hypotheses": Network(factory, learning_rate=0.1)},
    "learner": {
        "hypotheses": Finite(halves),
        "learner": paper.Resampled(paper.Signed(_ONE_SIDED), 50),
    },
}


def forecaster(name, **changes):
    return ot.OnlineOmnipredictor(**{**SETTINGS[name], **changes})


def reload(path, name):
    code = {k: v for k, v in SETTINGS[name].items() if k in ("model", "hypotheses", "groups")}
    return ot.load(path, **code)
