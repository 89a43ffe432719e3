"""Cutting the rows into folds, with a row's repeats kept together.

Repeats, as from a bootstrap or from oversampling, would otherwise make learning by heart look like
a gain on held-out rows. They are looked for within each rank's rows.
"""

import torch
from torch import Tensor

from omnitorch._core import Ranks, generator_for
from omnitorch._data import Rows

FOLDS = 4
_MOST_REPEATS = 16


def first_copies(features: Tensor) -> Tensor:
    """For each row, the first row with the same features.

    Features that recur often are a cell of a discrete table, which every fold must get to see. Each
    such row is its own first copy.
    """
    rows, width = features.shape
    own = torch.arange(rows)
    if not width:
        return own.to(features.device)
    factors = torch.randint(2**40, (width,), generator=generator_for(0)).to(features.device)
    # Rounding first makes up for an embedding's last bits, which depend on its batch.
    parts = (part.bfloat16().view(torch.int16) for part in features.split(2048))
    hashes = torch.cat([(part * factors).sum(1) for part in parts]).cpu()
    _, kinds, counts = hashes.unique(return_inverse=True, return_counts=True)
    first = torch.full_like(counts, rows).scatter_reduce(0, kinds, own, "amin")
    rare = counts <= min(_MOST_REPEATS, rows // 100 + 1)
    return torch.where(rare[kinds], first[kinds], own).to(features.device)


def folds(target: Tensor, first: Tensor, generator: torch.Generator) -> Tensor:
    """(folds, N), true for a row's fold. Each fold gets its share of either outcome."""
    order = torch.randperm(len(target), generator=generator).to(target.device)
    order = order[first[order] == order]
    order = order[target[order].argsort(stable=True)]
    places = torch.zeros_like(first).scatter(0, order, torch.arange(len(order)).to(first))
    return places[first] % FOLDS == torch.arange(FOLDS, device=target.device)[:, None]


def design_effect(rows: Rows, first: Tensor, probs: Tensor, ranks: Ranks) -> float:
    """How many times more variable a sum of residuals is than it would be for independent rows."""
    residuals = (rows.weights * (rows.target - probs)).cpu().double()
    together = first.cpu().bincount(residuals)
    joint, apart = ranks.sum(torch.stack([together.square().sum(), residuals.square().sum()]))
    return float(joint / apart.clamp(min=1e-300))
