"""Reading a user's data once: the base model scores it, and the results are kept."""

import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from omnitorch._core import Ranks
from omnitorch._data.view import View


@dataclass
class Rows:
    """This rank's rows, without those of weight 0."""

    view: View
    target: Tensor
    weights: Tensor
    """Scaled to add up to the effective number of rows, (Σw)² / Σw², over all ranks."""

    def __len__(self) -> int:
        return len(self.target)

    def to(self, device: torch.device) -> "Rows":
        return Rows(self.view.to(device), self.target.to(device), self.weights.to(device))


def checked_rows(view: View, target: Tensor, mass: Tensor, ranks: Ranks, fewest: int) -> Rows:
    given = len(target)
    if not mass.all():
        kept = mass.nonzero()[:, 0]
        view, target, mass = view.take(kept), target[kept], mass[kept]
    local = [float(part.sum()) for part in (target.bool(), mass, mass.square())]
    sums = ranks.sum(torch.tensor([given, len(target), len(target) < 2, *local], dtype=mass.dtype))
    given, rows, starved, positives, total, squares = sums.tolist()
    which = "" if rows == given else " with a weight above 0"
    if rows == 0:
        raise ValueError(f"the data has no rows{which}")
    if rows < fewest:
        raise ValueError(f"too few rows: at least {fewest} are needed, got {rows:.0f}{which}")
    if starved and ranks.count > 1:
        raise ValueError(f"too few rows: each of the {ranks.count} ranks needs 2{which}")
    if positives in (0, rows):
        raise ValueError(
            f"target holds a single class: every row{which} has the label {int(positives > 0)}, "
            "and both 0 and 1 are needed"
        )
    if total**2 / squares < min(100, rows / 10):
        warnings.warn(
            f"the weights are so uneven that {rows:.0f} rows count as {total**2 / squares:.0f}",
            stacklevel=4,
        )
    return Rows(view, target, (mass * (total / squares)).float().to(target.device))
