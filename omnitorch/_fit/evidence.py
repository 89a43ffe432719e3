"""Which rows are one piece of evidence, so that they share a fold and do not count several times.

Repeats, as from a bootstrap or from oversampling, and the rows of one person, would otherwise make
learning by heart look like a gain on held-out rows.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from omnitorch._core import Ranks, by_output, generator_for
from omnitorch._data import Rows
from omnitorch._fit.repeats import find_repeats, outcome_codes

FOLDS = 4
_FEWEST_IDS = 2 * FOLDS
_BUCKETS = 2**20
_NOTABLE_EFFECT = 1.02
_MEASURED_OUTPUTS = 16


class Clusters(NamedTuple):
    """Both are (N,), on the CPU."""

    first: Tensor
    """The first row of each row's cluster. A row on its own is its own first."""
    keys: Tensor
    """The same for a cluster's rows on every rank, or −1 for a row on its own."""


def find_clusters(rows: Rows, ranks: Ranks) -> Clusters:
    """The rows that share an id or, without ids, those that are copies of each other."""
    if rows.ids is None:
        keys = find_repeats(rows, ranks)
    else:
        keys = rows.ids.cpu() & (2**62 - 1)
        _check_enough_ids(keys, ranks)
    own, (distinct, places) = torch.arange(len(rows)), keys.unique(return_inverse=True)
    first = distinct.scatter_reduce(0, places, own, "amin", include_self=False)[places]
    return Clusters(first.where(keys >= 0, own), keys)


def _check_enough_ids(keys: Tensor, ranks: Ranks) -> None:
    seen = torch.zeros(_BUCKETS, dtype=torch.int32).index_fill_(0, _bucket(keys), 1)
    count = int(ranks.sum(seen).count_nonzero())
    if count < _FEWEST_IDS:
        raise ValueError(
            f"too few ids: at least {_FEWEST_IDS} are needed, got {count}. Rows that share an id "
            "are one piece of evidence; for a column of a few kinds, use groups="
        )


def cut_folds(target: Tensor, clusters: Clusters, seed: int, ranks: Ranks) -> Tensor:
    """(folds, N), true for a row's fold. Each fold gets its share of every outcome."""
    first, generator = clusters.first, generator_for(seed, 0, ranks.index)
    order = torch.randperm(len(target), generator=generator)
    order = order[first[order] == order]
    order = order[outcome_codes(target)[order].argsort(stable=True)]
    places = torch.zeros_like(first).scatter(0, order, torch.arange(len(order)))[first]
    if ranks.count > 1:  # a cluster may have rows on other ranks, which must agree on its fold
        places = _bucket(clusters.keys).where(clusters.keys >= 0, places)
    return (places % FOLDS == torch.arange(FOLDS)[:, None]).to(target.device)


def _bucket(keys: Tensor) -> Tensor:
    return keys % 1_000_000_007 % _BUCKETS


def as_evidence(rows: Rows, clusters: Clusters, probs: Tensor, ranks: Ranks) -> Rows:
    """Scale the weights so that a sum of residuals varies as much as they say that it does.

    Clusters whose residuals agree lower the weights. Rare outcomes that were kept whole, while the
    others were sampled and weighted up, raise them. ``probs`` is (k, N).
    """
    measured = slice(None, None, -(-len(probs) // _MEASURED_OUTPUTS))
    misses = (by_output(rows.target)[measured] - probs[measured]).cpu().double()
    residuals = rows.weights.cpu().double() * misses
    if ranks.count == 1:
        joint = torch.zeros_like(residuals).index_add_(1, clusters.first, residuals).square().sum()
    else:
        shared = clusters.keys >= 0
        joint = ranks.sum(residuals[:, ~shared].square().sum())
        if ranks.sum(shared.sum()):
            sums = residuals.new_zeros(len(residuals), _BUCKETS)
            sums.index_add_(1, _bucket(clusters.keys[shared]), residuals[:, shared])
            joint = joint + ranks.sum(sums).square().sum()
    apart, expected = ranks.sum(torch.stack([residuals.square().sum(), (residuals * misses).sum()]))
    effect = float(max(joint, apart) / expected) if expected > 0 else 1.0
    if 1 / _NOTABLE_EFFECT < effect < _NOTABLE_EFFECT:
        return rows
    return replace(rows, weights=rows.weights / effect)
