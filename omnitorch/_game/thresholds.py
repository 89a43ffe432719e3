"""The thresholds Γ that stand for all of them online, where the scores are not known in advance."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import Stored, checks
from omnitorch._game.basis import Basis, needs_every_threshold
from omnitorch.typing import ArrayLike, Losses

_FIRST_CUTS, _CUTS_PER_DOUBLING, _MOST_CUTS = 64, 4, 160
"""Room for cuts opens slowly, so that some is left when a hypothesis moves to other values."""


class Growth(NamedTuple):
    """A basis after some rows. Each new function equalled its parent on the rows before them."""

    basis: "SeenThresholds"
    children: list[int]
    parents: list[int]

    def inherit(self, totals: Tensor | np.ndarray) -> None:
        """Give each new function its past payoff, in place."""
        for child, parent in zip(self.children, self.parents, strict=True):
            totals[child] = totals[parent]


class SeenThresholds(Stored, tag="seen_thresholds"):
    """Thresholds at fixed knots, and at the values that each hypothesis has been seen to take.

    It maps (N, H) scores to (N, H · B) tests. ``cuts`` is (H, B), or (1, B) before the first rows.
    Room that is still free holds NaN, and its test is 0.
    """

    cuts: Tensor
    knots: int
    rows: int

    def __init__(self, cuts: Tensor, knots: int, rows: int = 0) -> None:
        super().__init__(cuts=cuts, knots=knots, rows=rows)

    def forward(self, scores: Tensor) -> Tensor:
        checks.within(scores, "with losses=, the scores of the hypotheses", 0, 1)
        values = scores.float()[..., None]
        return ((values <= self.cuts).float() - (values > self.cuts).float()).flatten(1)

    def grown(self, scores: Tensor) -> Growth:
        """With cuts at new values among these scores, in their order, as far as there is room."""
        rows, size = self.rows + len(scores), self.cuts.shape[1]
        later = int(_CUTS_PER_DOUBLING * math.log2(1 + rows / _FIRST_CUTS))
        room = min(self.knots + _FIRST_CUTS + later, size)
        cuts = self.cuts.expand(scores.shape[1], -1).numpy().copy()
        children, parents = [], []
        for column in np.flatnonzero(np.isnan(cuts[:, room - 1])).tolist():
            own, values = cuts[column], scores[:, column].float().numpy()
            used = int(np.isfinite(own).sum())
            fresh = dict.fromkeys(values[~np.isin(values, own[:used])].tolist())
            for place, value in zip(range(used, room), fresh, strict=False):
                below = np.where(own[:place] < value, own[:place], -1.0).argmax()
                own[place] = value
                children.append(column * size + place)
                parents.append(column * size + int(below))
        return Growth(SeenThresholds(torch.from_numpy(cuts), self.knots, rows), children, parents)


OnlineBasis = Basis | SeenThresholds


def online_basis(
    losses: Losses | None, thresholds: ArrayLike | None, *, finite: bool = True
) -> OnlineBasis | None:
    """The functions of a score that are tested. Only a ``finite`` class's scores recur."""
    if thresholds is not None:
        if not needs_every_threshold(losses):
            raise ValueError("thresholds= needs losses=ProperLosses() or BoundedVariationLosses()")
        given = checks.within(checks.as_column(thresholds, "thresholds"), "thresholds", 0, 1)
        points = torch.cat([given.detach().cpu().float(), torch.tensor([0, 1]).float()])
        return Basis(points.unique(), None)
    basis = Basis.of(losses)
    if basis is None or not (finite and needs_every_threshold(losses)):
        return basis
    cuts = torch.nn.functional.pad(basis.points, (0, _MOST_CUTS), value=math.nan)
    return SeenThresholds(cuts[None], len(basis.points))
