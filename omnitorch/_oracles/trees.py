"""Sums of shallow trees, grown by gradient boosting on the oracle's weighted cross-entropy."""

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored
from omnitorch._oracles.atoms import as_atom
from omnitorch._oracles.encoding import Encoded, Ramps, Raw
from omnitorch._oracles.links import binned
from omnitorch._oracles.oracle import Oracle
from omnitorch.losses import LossClass

_BINS = 128


_SHRINKAGE = 0.3


_RIDGE = 5.0


class Forest(Stored, tag="forest"):
    """Oblivious trees: all the nodes of a level make the same split, so a leaf is a bit pattern.

    ``columns`` and ``cuts`` are (copies, trees, depth), and ``leaves`` is (copies, trees, 2^depth).
    """

    columns: Tensor
    cuts: Tensor
    leaves: Tensor

    def __init__(self, columns: Tensor, cuts: Tensor, leaves: Tensor) -> None:
        super().__init__(columns=columns, cuts=cuts, leaves=leaves)

    def forward(self, inputs: Tensor) -> Tensor:
        by_column = inputs.to(self.cuts.dtype).T.contiguous()
        bits = by_column[self.columns] > self.cuts[..., None]
        leaf = bits[:, :, 0].long()
        for level in range(1, self.cuts.shape[2]):
            leaf = 2 * leaf + bits[:, :, level]
        return self.leaves.gather(2, leaf).sum(1).T


class TreeOracle(Oracle):
    def __init__(
        self,
        features: Tensor,
        count: int,
        depth: int,
        losses: LossClass | None,
        sharp: bool,
        ranks: Ranks,
    ) -> None:
        self.inputs = Encoded(Raw(), features)
        self.count, self.depth = count, depth
        self.losses, self.sharp, self.ranks = losses, sharp, ranks
        bins = ranks.first(lambda: Ramps.fit(features, bins=_BINS, budget=4096, variance=1.0))
        # A last split that sends every row one way keeps the list from being empty.
        self.columns = torch.cat([bins.columns, bins.columns.new_zeros(1)]).to(features.device)
        self.cuts = torch.cat([bins.lows, bins.lows.new_tensor([torch.inf])]).to(features.device)
        # A row is listed under the highest cut below it in each column. One-hot zeros have none,
        # which makes the histograms several times cheaper than dense ones.
        rows, splits, ends, start = [], [], [], 0
        for column, count in zip(*self.columns.unique_consecutive(return_counts=True), strict=True):
            end = start + int(count)
            passed = torch.bucketize(features[:, column].contiguous(), self.cuts[start:end])
            rows.append(passed.nonzero()[:, 0])
            splits.append(start - 1 + passed[rows[-1]])
            ends.append(torch.full((end - start,), end - 1, device=features.device))
            start = end
        self.rows, self.splits, self.ends = torch.cat(rows), torch.cat(splits), torch.cat(ends)

    def __call__(self, weights: Tensor) -> tuple[Stored, Tensor]:
        grown = zip(*(self._grow(own) for own in weights), strict=True)
        splits, leaves = (torch.stack(part) for part in grown)
        forest = Forest(self.columns[splits], self.cuts[splits], leaves)
        return as_atom(forest, self.inputs, weights, self.losses, self.sharp, self.ranks)

    def _grow(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """One copy's splits, (trees, depth), and leaves."""
        labels, sizes = (weights < 0).float(), weights.abs()
        first, second = self.ranks.sum(torch.stack([sizes.sum(), sizes.square().sum()]))
        sizes = sizes * first / second.clamp(min=1e-30) / 2  # to the scale of residuals
        outputs, splits, leaves = torch.zeros_like(sizes), [], []
        for _ in range(self.count):
            probs = outputs.sigmoid()
            moments = torch.stack([labels - probs, probs * (1 - probs)]) * 2 * sizes
            listed = moments.index_select(1, self.rows)
            leaf = torch.zeros_like(labels, dtype=torch.int64)
            for level in range(self.depth):
                split = self._best_split(self._by_leaf(moments, leaf, 2**level), listed, leaf)
                leaf = 2 * leaf + (self.inputs.features[:, self.columns[split]] > self.cuts[split])
                splits.append(split)
            slope, curvature = self._by_leaf(moments, leaf, 2**self.depth)
            leaves.append(_SHRINKAGE * slope / (curvature + _RIDGE))
            outputs = outputs + leaves[-1][leaf]
        return torch.stack(splits).view(self.count, -1), torch.stack(leaves)

    def _by_leaf(self, moments: Tensor, leaf: Tensor, size: int) -> Tensor:
        return self.ranks.sum(binned(leaf, moments, size))

    def _best_split(self, totals: Tensor, listed: Tensor, leaf: Tensor) -> Tensor:
        size = len(self.cuts)
        cells = (leaf * size).index_select(0, self.rows).add_(self.splits)
        sums = self._by_leaf(listed, cells, totals.shape[1] * size).view(2, -1, size)
        running = sums.cumsum(2)
        above = running[..., self.ends] - running + sums
        sides = torch.stack([above, totals[..., None] - above], dim=1)
        return (sides[0].square() / (sides[1].clamp(min=0) + _RIDGE)).sum((0, 1)).argmax()
