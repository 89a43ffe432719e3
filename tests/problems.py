"""Synthetic problems whose true probabilities are known."""

from typing import NamedTuple

import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy


class Problem(NamedTuple):
    x: torch.Tensor
    y: torch.Tensor
    new_x: torch.Tensor
    truth: torch.Tensor

    @property
    def data(self):
        return self.x, self.y

    def excess(self, preds):
        """Expected log-loss on the new rows, above the truth's."""
        losses = (binary_cross_entropy(p, self.truth) for p in (preds, self.truth))
        return float(next(losses) - next(losses))


def bent(x):
    return x[:, 0] + 1.5 * x[:, 1] * x[:, 2] + (x[:, 3] > 0.5)


def problem(logit=bent, rows=1500, features=4, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows + 4000, features, generator=generator)
    truth = logit(x).sigmoid()
    y = torch.bernoulli(truth[:rows], generator=generator)
    return Problem(x[:rows], y, x[rows:], truth[rows:])


def linear(*weights):
    model = nn.utils.skip_init(nn.Linear, len(weights), 1, bias=False)
    model.weight.data = torch.tensor([weights])
    return model


def first_feature():
    return linear(1.0, 0.0, 0.0, 0.0)


def first_feature_of(x):
    return x[:, 0]


def network(seed=0):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layers = nn.Linear(4, 8), nn.BatchNorm1d(8), nn.ReLU(inplace=True), nn.Dropout(0.5)
        return nn.Sequential(*layers, nn.Linear(8, 1))


def factory(features):
    layers = nn.Linear(features, 16), nn.BatchNorm1d(16), nn.ReLU(), nn.Dropout(0.1)
    return nn.Sequential(*layers, nn.Linear(16, 1))


def quadrants(x):
    return torch.stack([(x[:, 1] * x[:, 2]) > 0, x[:, 3] > 0.5], dim=1)


ANIMALS = ["owl", "cat", "emu"]


def animals(rows, seed=0):
    """Three features, a class that follows them, and three labels that do."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 3, generator=generator)
    classes = torch.multinomial((2 * x).softmax(1), 1, generator=generator)[:, 0]
    return x, classes, torch.bernoulli((2 * x).sigmoid(), generator=generator)


def tilted():
    """A model of `animals` that is too sure of the first, and blind to the last."""
    model = torch.nn.utils.skip_init(torch.nn.Linear, 3, 3)
    weight = torch.diag(torch.tensor([5.0, 2.0, 0.0]))
    model.load_state_dict({"weight": weight, "bias": torch.tensor([1.0, 0.0, 0.0])})
    return model.requires_grad_(False)
