"""The anchor: the base model's logit, rescaled by a two-parameter logistic fit."""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from omnitorch._core import Ranks, Stored
from omnitorch._data import Rows

_STEP_LENGTHS = (0.0, 0.03, 0.1, 0.25, 0.5, 1.0, 1.4)


class Anchor(Stored, tag="anchor"):
    """``center`` is the logit of the base rate."""

    slope: float
    offset: float
    center: float

    def __init__(self, slope: float, offset: float, center: float) -> None:
        super().__init__(slope=slope, offset=offset, center=center)

    def forward(self, logits: Tensor) -> Tensor:
        return (self.slope * logits.clamp(-30, 30) + self.offset).clamp(-12, 12)


def step_length(
    rows: Rows, logits: Tensor, change: Tensor, ranks: Ranks, penalty: tuple[Tensor, Tensor]
) -> float:
    """How far to go along a Newton step, which overshoots where probabilities are near 0 or 1.

    ``penalty`` holds the linear and quadratic terms of a regulariser along the step.
    """
    losses = [
        binary_cross_entropy_with_logits(
            logits + length * change, rows.target, rows.weights, reduction="sum"
        )
        for length in _STEP_LENGTHS
    ]
    lengths = torch.tensor(_STEP_LENGTHS, dtype=torch.float64)
    totals = ranks.sum(torch.stack(losses).cpu().double())
    return float(lengths[(totals + penalty[0] * lengths + penalty[1] * lengths**2).argmin()])


def fit_anchor(rows: Rows, ranks: Ranks) -> Anchor:
    logits = rows.view.logits.clamp(-30, 30)
    sums = torch.stack([rows.target, logits, torch.ones_like(logits)]) @ rows.weights
    positives, moment, total = ranks.sum(sums.cpu().double())
    center, mean = float((positives / total).logit(1e-6)), float(moment / total)
    design = torch.stack([logits - mean, torch.ones_like(logits)], dim=1)
    # The ridge pulls the slope towards 1, and settles it when the logits are constant or separate
    # the classes.
    ridge = torch.diag(torch.tensor([0.05, 1e-6], dtype=torch.float64))
    home = torch.tensor([1.0, center], dtype=torch.float64)
    fitted = torch.tensor([0.0, center], dtype=torch.float64)
    for _ in range(12):
        scores = design @ fitted.to(design)
        probs = scores.sigmoid()
        right = torch.cat(
            [design * (probs * (1 - probs))[:, None], (rows.target - probs)[:, None]], 1
        )
        sums = ranks.sum(((design.T * rows.weights) @ right).cpu().double())
        curvature, pull = sums[:, :2] + ridge, ridge @ (fitted - home)
        step = torch.linalg.solve(curvature, sums[:, 2] - pull)
        if step @ curvature @ step < 1e-2:
            break
        penalty = pull @ step, step @ ridge @ step / 2
        fitted = fitted + step * step_length(rows, scores, design @ step.to(design), ranks, penalty)
    # A slope within two standard errors of 1 is taken to be 1, so that a good model stays as it is.
    variance, excess = float(curvature.inverse()[0, 0]), float(fitted[0]) - 1
    slope = 1 + excess * max(0.0, 1 - 4 * variance / max(excess**2, 1e-12))
    level = float(fitted[1] - (slope - fitted[0]) * curvature[0, 1] / curvature[1, 1])
    return Anchor(slope, level - slope * mean, center)
