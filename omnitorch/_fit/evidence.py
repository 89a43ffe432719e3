"""Which rows are one piece of evidence, so that they share a fold and do not count several times.

Repeats, as from a bootstrap or from oversampling, and the rows of one person, would otherwise make
learning by heart look like a gain on held-out rows.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from omnitorch._core import Ranks, generator_for
from omnitorch._data import Rows, View

FOLDS = 4
_FEWEST_IDS = 2 * FOLDS
_FEW_COPIES = 16
_LEAST_SURPRISE = math.log(50)
"""A repeat is this much commoner than it would be if the columns were independent."""
_COMPARED_COLUMNS = 128
_PURITY = 0.7
_BUCKETS = 2**20
_NOTABLE_EFFECT = 1.02


class Clusters(NamedTuple):
    """Both are (N,), on the CPU."""

    first: Tensor
    """The first row of each row's cluster. A row on its own is its own first."""
    keys: Tensor
    """The same for a cluster's rows on every rank, or −1 for a row on its own."""


def find_clusters(rows: Rows) -> Clusters:
    """Join the rows that share an id, and those that repeat each other."""
    own, hashes = torch.arange(len(rows)), _hashes(rows.view)
    repeated = _repeats(rows, hashes)
    first = _least(hashes, own).where(repeated, own)
    if rows.ids is None:
        return Clusters(first, hashes.where(repeated, -1))
    ids, copies = rows.ids.cpu() & (2**62 - 1), first
    while not torch.equal(joined := _least(copies, _least(ids, first)), first):
        first = joined[joined]
    return Clusters(first, _least(first, ids))


def check_enough_ids(clusters: Clusters, ranks: Ranks) -> None:
    seen = torch.zeros(_BUCKETS, dtype=torch.int32).index_fill_(0, _bucket(clusters.keys), 1)
    count = int(ranks.sum(seen).count_nonzero())
    if count < _FEWEST_IDS:
        raise ValueError(
            f"too few ids: at least {_FEWEST_IDS} are needed, got {count}. Rows that share an id "
            "are one piece of evidence; for a column of a few kinds, use groups="
        )


def _least(kinds: Tensor, values: Tensor) -> Tensor:
    """For each row, the least value among the rows of its kind."""
    distinct, places = kinds.unique(return_inverse=True)
    return distinct.scatter_reduce(0, places, values, "amin", include_self=False)[places]


def _hashes(view: View) -> Tensor:
    width = view.features.shape[1] + view.codes.shape[1]
    if not width:
        return torch.arange(len(view.logits))
    factors = torch.randint(2**40, (width,), generator=generator_for(0)).to(view.codes.device)
    hashes = []
    for features, codes in zip(view.features.split(2048), view.codes.split(2048), strict=True):
        # Rounding first makes up for an embedding's last bits, which depend on its batch.
        parts = torch.cat([features.bfloat16().view(torch.int16), codes], dim=1)
        hashes.append((parts * factors).sum(1))
    return torch.cat(hashes).cpu() & (2**62 - 1)


def _repeats(rows: Rows, hashes: Tensor) -> Tensor:
    """Which rows with equal features are copies of one row.

    The others are a cell of a discrete table, which new rows will fall into too, and which every
    fold must get to see. Copies are too alike for chance, and they share their outcome.
    """
    _, cells, counts = hashes.unique(return_inverse=True, return_counts=True)
    sizes, target = counts[cells], rows.target.cpu()
    few = sizes <= min(_FEW_COPIES, len(rows) // 100 + 1)
    # Without categories no learner needs a small cell in every fold, so doubt costs nothing.
    repeated = (sizes > 1) & few & (not rows.view.codes.shape[1])
    positives = cells.bincount(target)[cells]
    pure = (positives == 0) | (positives == sizes)
    doubtful = ((sizes > 1) & ~repeated).nonzero()[:, 0]
    if len(doubtful):
        doubtful = doubtful[_surprises(rows.view, doubtful, sizes) > _LEAST_SURPRISE]
    for kind in doubtful[few[doubtful]], doubtful[~few[doubtful]]:
        outcomes = [pure[kind][target[kind] == outcome] for outcome in (0, 1)]
        if all(own.sum() >= _PURITY * len(own) for own in outcomes):
            repeated[kind] = True
    return repeated


def _surprises(view: View, chosen: Tensor, sizes: Tensor) -> Tensor:
    """log(how often these rows occur / how often they would with independent columns)."""
    total = len(sizes)
    surprises = (sizes[chosen] / total).log()
    for column in [*view.codes.T, *view.features.T][:_COMPARED_COLUMNS]:
        values = column.bfloat16().view(torch.int16) if column.is_floating_point() else column
        values = values.cpu().long()
        values = values - values.min()
        surprises -= (values.bincount()[values[chosen]] / total).log()
    return surprises


def cut_folds(target: Tensor, clusters: Clusters, seed: int, ranks: Ranks) -> Tensor:
    """(folds, N), true for a row's fold. Each fold gets its share of either outcome."""
    first, generator = clusters.first, generator_for(seed, 0, ranks.index)
    order = torch.randperm(len(target), generator=generator)
    order = order[first[order] == order]
    order = order[target.cpu()[order].argsort(stable=True)]
    places = torch.zeros_like(first).scatter(0, order, torch.arange(len(order)))[first]
    if ranks.count > 1:  # a cluster may have rows on other ranks, which must agree on its fold
        places = _bucket(clusters.keys).where(clusters.keys >= 0, places)
    return (places % FOLDS == torch.arange(FOLDS)[:, None]).to(target.device)


def _bucket(keys: Tensor) -> Tensor:
    return keys % 1_000_000_007 % _BUCKETS


def as_evidence(rows: Rows, clusters: Clusters, probs: Tensor, ranks: Ranks) -> Rows:
    """Scale the weights so that a sum of residuals varies as much as they say that it does.

    Clusters whose residuals agree lower the weights. Rare outcomes that were kept whole, while the
    others were sampled and weighted up, raise them.
    """
    weights, misses = rows.weights.cpu().double(), (rows.target - probs).cpu().double()
    residuals = weights * misses
    if ranks.count == 1:
        joint = clusters.first.bincount(residuals).square().sum()
    else:
        shared = clusters.keys >= 0
        joint = ranks.sum(residuals[~shared].square().sum())
        if ranks.sum(shared.sum()):
            sums = residuals.new_zeros(_BUCKETS)
            sums.index_add_(0, _bucket(clusters.keys[shared]), residuals[shared])
            joint = joint + ranks.sum(sums).square().sum()
    apart, expected = ranks.sum(torch.stack([residuals @ residuals, residuals @ misses]))
    effect = float(max(joint, apart) / expected) if expected > 0 else 1.0
    if 1 / _NOTABLE_EFFECT < effect < _NOTABLE_EFFECT:
        return rows
    return replace(rows, weights=rows.weights / effect)
