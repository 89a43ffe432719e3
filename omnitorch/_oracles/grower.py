"""One oblivious tree for each copy, grown side by side from the slopes and curvatures of a loss.

Sampling makes a tree cheap, and makes the trees differ. Its splits are chosen on rows drawn in
proportion to their pull, among some of the columns, and among every sixteenth cut from a random
start, with a closer look around the best. Its leaves are then fitted on all the rows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from omnitorch._core import Ranks, generator_for
from omnitorch._oracles.binning import BINS

_STRIDE = 16
_CELLS = BINS // _STRIDE + 1
_COLUMN_SHARE, _FEWEST_COLUMNS, _MOST_COLUMNS = 0.7, 4, 12
_DRAWS_FOR_ROOT, _MOST_DRAWS = 50, 32_768
"""The rows drawn for a tree are so many times the square root of their number."""
_LEAF_RIDGE, _SPLIT_RIDGE = 1.0, 4.0
"""A split is chosen on drawn rows, whose sums are noisier."""
_UNIT = 2**14
"""A drawn row's moments are counted in whole parts of this size, so their sums fit in 32 bits."""


class Tree(NamedTuple):
    columns: Tensor  # (copies, depth)
    bins: Tensor  # (copies, depth): a row goes right if its bin is above this
    leaves: Tensor  # (copies, k, 2^depth): Newton steps
    leaf_of_row: Tensor  # (copies, k, N), the same for every output


class _Drawn(NamedTuple):
    rows: Tensor  # (copies, draws)
    moments: Tensor  # (copies, 1, draws): two int32 in each int64, so one addition sums both
    scale: Tensor  # (copies, 1, 1): from those integers to the loss's own units


class Grower:
    """Every rank must make the same calls. ``bins`` is from `bin_columns`."""

    def __init__(self, bins: Tensor, depth: int, seed: int, ranks: Ranks) -> None:
        self.bins, self.depth, self.ranks = bins, depth, ranks
        self._shared, self._own = generator_for(seed), generator_for(seed, ranks.index)
        columns, rows = bins.shape
        self._draws = min(int(_DRAWS_FOR_ROOT * rows**0.5), _MOST_DRAWS, 2 * rows)
        wanted = max(math.ceil(_COLUMN_SHARE * columns), _FEWEST_COLUMNS)
        self._width = min(wanted, _MOST_COLUMNS, columns)
        self._chances: Tensor | None = None
        # One product turns a leaf's cells into the curvature, then the slope, on each cut's sides.
        left = torch.ones(_CELLS - 1, _CELLS, dtype=torch.float32).tril()
        sides, picks = torch.cat([left, 1 - left]), torch.eye(2, dtype=torch.float32).split(1)
        self._to_sides = torch.cat([sides.kron(pick) for pick in picks]).to(bins.device)

    @torch.inference_mode()  # its many small operations then skip autograd's bookkeeping
    def grow(self, slopes: Tensor, curvatures: Tensor) -> Tree:
        """Both are (copies, k, N), and 0 for the rows that a copy must not see."""
        drawn = self._draw_rows(*self._lead(slopes, curvatures))
        if self._chances is None:
            self._chances = self._first_chances(drawn)
        offered = torch.multinomial(self._chances, self._width, generator=self._shared)
        offered = offered.to(self.bins.device)
        bins = self.bins.index_select(0, offered.flatten())
        places, cuts = self._choose_splits(bins.unflatten(0, offered.shape), drawn)
        right = bins.index_select(0, places.flatten()).unflatten(0, places.shape)
        first, *others = right.gt_(cuts[..., None].to(torch.uint8)).unbind(1)
        for bit in others:
            first = bit.add_(first, alpha=2)
        leaf = first.long()[:, None].expand_as(slopes)
        sums = slopes.new_zeros(2, *slopes.shape[:2], 2**self.depth)
        for total, moment in zip(sums, (slopes, curvatures), strict=True):
            total.scatter_add_(2, leaf, moment)
        slope, curvature = self.ranks.sum(sums)
        columns = offered.flatten()[places]
        self._chances.scatter_add_(1, columns.cpu(), self._chances.new_ones(columns.shape))
        steps = slope / (curvature + _LEAF_RIDGE)
        if slopes.shape[1] > 1:
            steps *= self._signal_shares(slope, curvature, slopes)
        return Tree(columns, cuts, steps, leaf)

    def _signal_shares(self, slope: Tensor, curvature: Tensor, slopes: Tensor) -> Tensor:
        """(copies, k, 1): how much of each output's gain is beyond what noise in the leaves gives.

        The splits were chosen for one output, and say nothing about most of the others.
        """
        squares = self.ranks.sum(torch.linalg.vector_norm(slopes, dim=2, keepdim=True) ** 2)
        dispersion = squares / curvature.sum(2, keepdim=True).clamp(min=1e-20)
        moments = torch.stack([slope.square(), dispersion * curvature]) / (curvature + _LEAF_RIDGE)
        gain, noise = moments.sum(3, keepdim=True)
        return (1 - noise / gain.clamp(min=1e-20)).clamp(min=0)

    def _lead(self, slopes: Tensor, curvatures: Tensor) -> tuple[Tensor, Tensor]:
        """The moments of the output that a copy's splits are chosen for, drawn by its curvature."""
        if slopes.shape[1] == 1:
            return slopes[:, 0], curvatures[:, 0]
        chances = self.ranks.sum(curvatures.sum(2)).cpu() + 1e-20
        output = torch.multinomial(chances, 1, generator=self._shared)[:, 0].to(slopes.device)
        copies = torch.arange(len(slopes), device=slopes.device)
        return slopes[copies, output], curvatures[copies, output]

    def _draw_rows(self, slopes: Tensor, curvatures: Tensor) -> _Drawn:
        """Systematic sampling, with weights that undo the unequal chances."""
        pulls = slopes.abs().add_(curvatures)
        running = pulls.cumsum(1)
        spacing = running[:, -1:].clamp(min=1e-20) / self._draws
        start = torch.rand(spacing.shape, generator=self._own, dtype=torch.float32)
        marks = running.div_(spacing).add_(start.to(pulls.device)).long().clamp_(max=self._draws)
        passed = marks.new_zeros(len(marks), self._draws + 1)
        passed.scatter_add_(1, marks, marks.new_ones(1).expand_as(marks))
        rows = passed[:, :-1].cumsum(1).clamp_(max=pulls.shape[1] - 1)
        units = _UNIT / pulls.gather(1, rows).clamp_(min=1e-30)
        pair = [(moment.gather(1, rows) * units).int() for moment in (curvatures, slopes)]
        moments = torch.stack(pair, dim=2).view(torch.int64).mT
        return _Drawn(rows, moments, spacing[..., None] / _UNIT)

    def _first_chances(self, drawn: _Drawn) -> Tensor:
        """Even chances, raised for columns whose best split stands out. Each use adds 1 later.

        Among thousands of columns, the few that matter would otherwise seldom be offered.
        """
        best = []
        for part in self.bins.split(8 * _MOST_COLUMNS):
            cells = _take(part.expand(len(drawn.rows), -1, -1), drawn.rows) // _STRIDE
            best.append(self._gains(cells.long(), drawn, leaves=1).amax(2).cpu())
        gains = torch.cat(best, dim=1)
        excess = (gains - gains.median(1, keepdim=True).values).clamp(min=0).square()
        even = min(_MOST_COLUMNS / gains.shape[1], 1.0) * 2
        return even + _MOST_COLUMNS * excess / excess.sum(1, keepdim=True).clamp(min=1e-30)

    def _choose_splits(self, bins: Tensor, drawn: _Drawn) -> tuple[Tensor, Tensor]:
        """For each copy and level, the split's row in the flattened ``bins``, and its cut."""
        copies, width, _ = bins.shape
        shifts = torch.randint(_STRIDE, (copies, width, 1), generator=self._shared).to(bins.device)
        fine = _take(bins, drawn.rows).short()
        cells = (fine + shifts.short()) >> _STRIDE.bit_length() - 1
        index, leaf = torch.empty_like(cells, dtype=torch.int64), torch.zeros_like(fine[:, 0])
        firsts, fine = torch.arange(copies, device=bins.device) * width, fine.flatten(0, 1)
        places, cuts = [], []
        for level in range(self.depth):
            best = self._gains(index.copy_(cells), drawn, 2**level).flatten(1).argmax(1)
            place = firsts + best // (_CELLS - 1)
            cut = (best % (_CELLS - 1) + 1) * _STRIDE - 1 - shifts.flatten()[place]
            column = fine.index_select(0, place)
            lowest = (cut - _STRIDE // 2).clamp_(0, BINS - _STRIDE)
            near = (column - lowest.short()[:, None]).clamp_(0, _CELLS - 1).add_(leaf)
            cut = lowest + self._gains(near[:, None].long(), drawn, 2**level)[:, 0].argmax(1)
            places.append(place)
            cuts.append(cut)
            if level + 1 < self.depth:
                right = column.gt_(cut.short()[:, None]).mul_(_CELLS * 2**level)
                leaf += right
                cells += right[:, None]
        return torch.stack(places, dim=1), torch.stack(cuts, dim=1)

    def _gains(self, cells: Tensor, drawn: _Drawn, leaves: int) -> Tensor:
        """(copies, columns, cuts): the gain of each split of all the leaves, up to a constant."""
        copies, width, _ = cells.shape
        sums = cells.new_zeros(copies, width, leaves * _CELLS)
        sums.scatter_add_(2, cells, drawn.moments.expand_as(cells))
        moments = self.ranks.sum(sums.view(torch.int32).float().mul_(drawn.scale))
        curvature, slope = (self._to_sides @ moments.view(-1, 2 * _CELLS).T).chunk(2)
        gains = slope.square_().div_(curvature.add_(_SPLIT_RIDGE))
        return gains.view(2, -1, copies, width, leaves).sum(0).sum(3).permute(1, 2, 0)


def _take(bins: Tensor, rows: Tensor) -> Tensor:
    return bins.gather(2, rows[:, None].expand(-1, bins.shape[1], -1))
