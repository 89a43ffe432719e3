"""From a fitted real-valued function to an atom: a basis function of it, in [−1, 1]."""

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored
from omnitorch._oracles.encoding import Encoded
from omnitorch._oracles.links import Affine, Curve, Linked, search_for
from omnitorch.losses import LossClass

FAITHFUL_SIZE = 0.1
"""Small enough for the squashing to leave a function's rare large values in proportion."""


class Squashed(Stored, tag="squashed"):
    """A function with (N, copies) real outputs, as a hypothesis with scores in [0, 1]."""

    function: Stored
    scales: Tensor

    def __init__(self, function: Stored, scales: Tensor) -> None:
        super().__init__(function=function, scales=scales)
        self.requires_grad_(False).eval()

    def squash(self, outputs: Tensor) -> Tensor:
        return (outputs.T * self.scales[:, None]).sigmoid()

    def forward(self, inputs: Tensor) -> Tensor:
        return self.squash(self.function(inputs))


@torch.no_grad()
def as_atom(
    function: Stored,
    inputs: Encoded,
    weights: Tensor,
    losses: LossClass | None,
    sharp: bool,
    ranks: Ranks,
    size: float = 0.5,
    together: int = 1,
) -> tuple[Stored, Tensor]:
    """The atom and its values. For thresholds it is the best one if ``sharp``, else their mean.

    ``size`` is the root mean square of the function's outputs inside the sigmoid. So many of
    them ``together`` are one copy's, and are scaled alike.
    """
    # Part by part, so that `Oracle.values` gives a resumed run the same last bits.
    outputs = [function(part) for _, part in inputs]
    squares = torch.stack([part.square().sum(0) for part in outputs]).sum(0)
    squares = squares.view(-1, together).mean(1).repeat_interleave(together)
    sums = ranks.sum(torch.cat([squares, squares.new_tensor([inputs.rows])]))
    if not sums.isfinite().all():
        raise FloatingPointError("the hypothesis network diverged: lower its learning_rate")
    # Every atom gets the same size. Left at the size of its residual, a later atom would be too
    # small to earn a place in the ℓ1 ball, and Frank-Wolfe would stall on its first.
    scorer = Squashed(function, size * (sums[:-1] / sums[-1]).clamp(min=1e-24).rsqrt())
    outputs = [scorer.squash(part) for part in outputs]
    scores = torch.cat(outputs, dim=1)
    del outputs
    if not sharp and (losses is None or losses._kind == "thresholds"):
        link = _mean_threshold(losses, len(scores)).to(scores.device)
    else:
        searches = (search_for(own[:, None], losses, ranks) for own in scores)
        link = join_links(
            [search(own[None])[1] for search, own in zip(searches, weights, strict=True)]
        )
    return Linked(scorer, link), link(scores)


def _mean_threshold(losses: LossClass | None, copies: int) -> Stored:
    """Minus the mean of a class's thresholds: a line for all of them, a staircase for a grid."""
    ones = torch.ones(copies, dtype=torch.float32)
    if losses is None or losses._knots is None:
        return Affine(2 * ones, -ones)
    knots = losses._knots.float()
    points = torch.cat([knots, knots + 1e-6]).unique()
    return Curve(points, -ones[:, None] * losses.basis(points.double() - 5e-7).mean(1).float())


def join_links(links: list[Stored]) -> Stored:
    """Links of one kind with one copy each, as one link with that many copies."""
    states = [link._state() for link in links]
    joined = {
        name: value if name == "points" else torch.cat([state[name] for state in states])
        for name, value in states[0].items()
    }
    return type(links[0])(**joined)
