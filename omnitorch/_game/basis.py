"""A loss class's basis as stored data, applied to every hypothesis of a finite class."""

import torch
from torch import Tensor

from omnitorch._core import Stored, checks, tracing
from omnitorch._oracles import CURVE_STEPS, between
from omnitorch.losses import _as_loss_class
from omnitorch.typing import Losses


def needs_every_threshold(losses: Losses | None) -> bool:
    """Whether the losses may jump anywhere, so that no grid of thresholds spans them."""
    members = None if losses is None else _as_loss_class(losses)
    return members is not None and members._kind == "thresholds" and members._knots is None


class Basis(Stored, tag="basis"):
    """Maps (N, H) scores in [0, 1] to (N, H · B) tests in [−1, 1].

    Without ``heights`` the B functions are the thresholds at ``points``. With them, (points, B),
    they are tables, so that a user's loss needs no code after loading.
    """

    points: Tensor
    heights: Tensor | None

    def __init__(self, points: Tensor, heights: Tensor | None) -> None:
        super().__init__(points=points, heights=heights)

    @classmethod
    def of(cls, losses: Losses | None) -> "Basis | None":
        if losses is None:
            return None
        members = _as_loss_class(losses)
        points = torch.linspace(0, 1, CURVE_STEPS + 1, dtype=torch.float32)
        if members._kind == "thresholds":
            count = members.basis(points[:1]).shape[1]
            return cls((torch.arange(count, dtype=torch.float64) / (count - 1)).float(), None)
        if members._knots is not None:
            points = torch.cat([points, members._knots.float()]).unique()
        return cls(points, members.basis(points).float())

    def forward(self, scores: Tensor) -> Tensor:
        if not tracing():
            checks.within(scores, "with losses=, the scores of the hypotheses", 0, 1)
        if self.heights is None:
            return (2 * (scores.float()[..., None] <= self.points).float() - 1).flatten(1)
        left, share = between(scores, self.points)
        return self.heights[left].lerp(self.heights[left + 1], share[..., None]).flatten(1)
