"""Grown trees as tensors, and their quick evaluation."""

import torch
from torch import Tensor
from torch.nn.functional import embedding, embedding_bag

from omnitorch._core import Stored, tracing

_MANY_ROWS = 256
"""From so many rows on it pays to turn each column into bytes first."""
_CACHED_VALUES = 2**19


class Forest(Stored, tag="forest"):
    """Oblivious trees: all the nodes of a level make the same split, so a leaf is a bit pattern.

    ``columns`` and ``cuts`` are (copies, trees, depth), and ``leaves`` is (copies, trees, 2^depth).
    Leaves for k outputs have k as a last dimension, and the result is then (N, copies · k).
    A column has at most 256 different cuts, of which only an infinite one may be the last.
    """

    columns: Tensor
    cuts: Tensor
    leaves: Tensor
    used: Tensor  # (U,) the columns that any tree splits
    places: Tensor  # ``columns``, as places in ``used``
    edges: Tensor  # (U, most cuts): each used column's cuts in order, filled up with infinity
    ranks: Tensor  # ``cuts``, as places in ``edges``

    def __init__(self, columns: Tensor, cuts: Tensor, leaves: Tensor) -> None:
        super().__init__(columns=columns, cuts=cuts, leaves=leaves)
        used, places = columns.cpu().unique(return_inverse=True)
        ranks, edges = torch.zeros_like(places), []
        for place in range(len(used)):
            own, ranks[places == place] = cuts.cpu()[places == place].unique(return_inverse=True)
            edges.append(own)
        table = torch.nn.utils.rnn.pad_sequence(edges, batch_first=True, padding_value=torch.inf)
        derived = {"used": used, "places": places, "edges": table, "ranks": ranks.byte()}
        for name, value in derived.items():
            self.register_buffer(name, value.to(cuts.device), persistent=False)

    def forward(self, inputs: Tensor) -> Tensor:
        values = inputs.to(self.cuts.dtype).T.index_select(0, self.used)
        if tracing() or len(inputs) < _MANY_ROWS:
            return _sum_of_trees(values, self.places, self.cuts, self.leaves).T
        bins = torch.searchsorted(self.edges, values, out_int32=True).byte()
        # So many trees at a time that their values stay in the processor's cache.
        step = max(_CACHED_VALUES // (len(self.leaves) * len(inputs)), 1)
        step *= 1 if self.leaves.ndim == 3 else 4  # or adding up the parts would take the time
        parts = (part.split(step, dim=1) for part in (self.places, self.ranks, self.leaves))
        first, *others = zip(*parts, strict=True)
        total = _sum_of_trees(bins, *first)
        for part in others:
            total += _sum_of_trees(bins, *part)
        return total.T


def _sum_of_trees(by_column: Tensor, columns: Tensor, cuts: Tensor, leaves: Tensor) -> Tensor:
    leaf = None
    for column, cut in zip(columns.flatten(0, 1).T, cuts.flatten(0, 1).T, strict=True):
        bit = by_column.index_select(0, column).gt_(cut[:, None])
        leaf = bit if leaf is None else bit.add_(leaf, alpha=2)
    assert leaf is not None
    if leaves.ndim == 3:
        return leaves.gather(2, leaf.long().unflatten(0, leaves.shape[:2])).sum(1)
    firsts = torch.arange(leaf.shape[0], device=leaf.device)[:, None] * leaves.shape[2]
    places, table = (leaf.long() + firsts).unflatten(0, leaves.shape[:2]), leaves.flatten(0, 2)
    if tracing():  # an exported bag is a loop over the rows
        return embedding(places, table).sum(1).mT.flatten(0, 1)
    sums = embedding_bag(places.mT.flatten(0, 1), table, mode="sum")
    return sums.view(len(leaves), -1, table.shape[1]).mT.flatten(0, 1)
