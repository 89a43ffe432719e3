"""Basis functions of a loss class, composed with hypotheses, and the exact search for the best."""

from collections.abc import Callable

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored
from omnitorch.losses import LossClass

_SHARED_CUTS = 1024
CURVE_STEPS = 1024


class Linked(Stored, tag="linked"):
    """An atom: a basis function of a hypothesis's score. Both give (copies, N)."""

    scorer: Stored
    link: Stored

    def __init__(self, scorer: Stored, link: Stored) -> None:
        super().__init__(scorer=scorer, link=link)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.link(self.scorer(inputs))


class Affine(Stored, tag="affine"):
    """slope · score + offset, with one slope and one offset for each copy."""

    slopes: Tensor
    offsets: Tensor

    def __init__(self, slopes: Tensor, offsets: Tensor) -> None:
        super().__init__(slopes=slopes, offsets=offsets)

    def forward(self, scores: Tensor) -> Tensor:
        return self.slopes[:, None] * scores.float() + self.offsets[:, None]


class Step(Stored, tag="step"):
    """±Th: the sign for a score at or below the cut, and its negation above."""

    cuts: Tensor
    signs: Tensor

    def __init__(self, cuts: Tensor, signs: Tensor) -> None:
        super().__init__(cuts=cuts, signs=signs)

    def forward(self, scores: Tensor) -> Tensor:
        below = scores.to(self.cuts.dtype) <= self.cuts[:, None]
        return torch.where(below, self.signs[:, None], -self.signs[:, None])


class Curve(Stored, tag="curve"):
    """A function on [0, 1] as a table, so that a user's loss needs no code after the fit."""

    points: Tensor
    heights: Tensor

    def __init__(self, points: Tensor, heights: Tensor) -> None:
        super().__init__(points=points, heights=heights)

    def forward(self, scores: Tensor) -> Tensor:
        left, share = between(scores, self.points)
        low, high = self.heights.gather(1, left), self.heights.gather(1, left + 1)
        return low + share * (high - low)


def between(scores: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    scores = scores.float().contiguous()
    left = (torch.bucketize(scores, points) - 1).clamp(0, len(points) - 2)
    return left, ((scores - points[left]) / (points[left + 1] - points[left])).clamp(0, 1)


def binned(codes: Tensor, weights: Tensor, size: int) -> Tensor:
    """(copies, size) sums of (copies, N) weights by code."""
    return torch.stack([own.new_zeros(size).scatter_add_(0, codes.long(), own) for own in weights])


Search = Callable[[Tensor], tuple[Tensor, Stored]]
"""Takes (copies, N) weights. Returns each copy's best column, and the link to apply to it."""


def search_for(scores: Tensor, losses: LossClass | None, ranks: Ranks) -> Search:
    """Exact ERM over ±basis ∘ the columns of (N, H) scores. None stands for all thresholds."""
    if losses is None or losses._kind == "thresholds":
        return step_search(scores, None if losses is None else losses._knots, ranks)
    return _curve_search(scores, losses, ranks)


def step_search(scores: Tensor, knots: Tensor | None, ranks: Ranks) -> Search:
    def distinct(column: Tensor) -> Tensor:
        values = column.unique()
        # Ranks exchange a sum for each cut, so they use a few of them and not one for each row.
        values = values[:: -(-len(values) // _SHARED_CUTS)] if ranks.count > 1 else values
        return torch.cat([values, values.new_tensor([torch.inf])])

    columns = scores.T
    cuts = ranks.first(lambda: [distinct(c) if knots is None else knots for c in columns])
    cuts = [own.to(scores) for own in cuts]
    codes = [
        torch.bucketize(column.contiguous(), own, out_int32=True)
        for column, own in zip(columns, cuts, strict=True)
    ]

    def search(weights: Tensor) -> tuple[Tensor, Stored]:
        values, places = [], []
        for code, own in zip(codes, cuts, strict=True):
            sums = binned(code, weights, len(own) + 1)
            below = ranks.sum(sums).cumsum(1)
            signed = 2 * below[:, :-1] - below[:, -1:]
            best = signed.abs().argmax(1)
            values.append(signed.gather(1, best[:, None])[:, 0])
            places.append(own[best])
        column, signs = best_signed(torch.stack(values, dim=1))
        return column, Step(torch.stack(places, dim=1).gather(1, column[:, None])[:, 0], signs)

    return search


def _curve_search(scores: Tensor, losses: LossClass, ranks: Ranks) -> Search:
    points = torch.linspace(0, 1, CURVE_STEPS + 1, dtype=torch.float32)
    if losses._knots is not None:
        points = torch.cat([points, losses._knots.float()]).unique()
    basis = losses.basis(points).float().to(scores.device)
    points = points.to(scores.device)

    def search(weights: Tensor) -> tuple[Tensor, Stored]:
        values = []
        for column in scores.T:
            left, share = between(column, points)
            sums = binned(left, weights * (1 - share), len(points))
            values.append((sums + binned(left + 1, weights * share, len(points))) @ basis)
        best, signs = best_signed(ranks.sum(torch.cat(values, dim=1)))
        size = basis.shape[1]
        return best // size, Curve(points, signs[:, None] * basis.T[best % size])

    return search


def best_signed(sums: Tensor) -> tuple[Tensor, Tensor]:
    """For each row of sums, the index and the sign that make it least."""
    best = sums.abs().argmax(1)
    return best, torch.where(sums.gather(1, best[:, None])[:, 0] > 0, -1.0, 1.0).float()
