"""The anchor: the base model's logit, rescaled by a two-parameter logistic fit."""

from dataclasses import replace

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored, log_losses
from omnitorch._data import Rows
from omnitorch._fit.reading import LINEAR_LOGITS, rescale
from omnitorch._oracles import thinned

_STEP_LENGTHS = (0.0, 0.03, 0.1, 0.25, 0.5, 1.0, 1.4)
_TRUNK = 5.0
_LIMIT = 24.0
_LEAST_RATE = 1e-10
_NARROW_SPREAD, _USUAL_SPREAD = 0.05, 3.0
_TAIL_DOUBT = 1.0  # in log-likelihood
_LEAST_GAIN = 4.0
"""The log-likelihood by which a rescaled logit must beat the logit as it is."""


class Anchor(Stored, tag="anchor"):
    """``center`` is the logit of the base rate. The defaults of the limits are version 1's."""

    slope: float
    offset: float
    center: float
    input_limit: float
    limit: float

    def __init__(
        self,
        slope: float,
        offset: float,
        center: float,
        input_limit: float = 30.0,
        limit: float = 12.0,
    ) -> None:
        super().__init__(
            slope=slope, offset=offset, center=center, input_limit=input_limit, limit=limit
        )

    def forward(self, logits: Tensor) -> Tensor:
        logits = logits.clamp(-self.input_limit, self.input_limit)
        return (self.slope * logits + self.offset).clamp(-self.limit, self.limit)

    def trunk(self, anchored: Tensor) -> Tensor:
        """Without its tails, where a few wild logits would decide the slope for all the rows."""
        return (anchored - self.center).clamp(-_TRUNK, _TRUNK)

    def tails(self, anchored: Tensor) -> Tensor:
        return anchored - self.center - self.trunk(anchored)


def tail_slope(rows: Rows, anchor: Anchor, ranks: Ranks) -> float:
    """1 if the anchor's tails can stay as they are, or 0 if the rows would rather have less.

    Newton's method cannot weigh them, since nearly certain rows have nearly no curvature.
    """
    anchored = anchor(rows.view.logits)
    halved = anchored - anchor.tails(anchored) / 2
    whole, half = ranks.sum(torch.stack([_total_loss(rows, anchored), _total_loss(rows, halved)]))
    return float(whole <= half + _TAIL_DOUBT)


def choose_scale(rows: Rows, ranks: Ranks) -> tuple[float, float]:
    """A shift and a scale for scores that are margins rather than logits, or else 0 and 1."""

    def extent() -> list[float]:
        sample = thinned(rows.view.logits).cpu().double()
        return [float(sample.median()), float((sample - sample.median()).abs().quantile(0.9))]

    def loss(shift_and_scale: tuple[float, float]) -> float:
        logits = rescale(rows.view.logits, *shift_and_scale)
        anchor = fit_anchor(replace(rows, view=rows.view._replace(logits=logits)), ranks)
        return float(ranks.sum(_total_loss(rows, anchor(logits))))

    median, spread = ranks.first(extent)
    if spread < 1e-30 or (spread > _NARROW_SPREAD and abs(median) + spread < LINEAR_LOGITS):
        return 0.0, 1.0
    rescaled = median, spread / _USUAL_SPREAD
    return rescaled if loss(rescaled) < loss((0.0, 1.0)) - _LEAST_GAIN else (0.0, 1.0)


def _total_loss(rows: Rows, logits: Tensor) -> Tensor:
    return log_losses(logits, rows.target, rows.weights).sum()


def step_length(
    rows: Rows, logits: Tensor, change: Tensor, ranks: Ranks, penalty: tuple[Tensor, Tensor]
) -> float:
    """How far to go along a Newton step, which overshoots where probabilities are near 0 or 1.

    ``penalty`` holds the linear and quadratic terms of a regulariser along the step.
    """
    losses = [_total_loss(rows, logits + length * change) for length in _STEP_LENGTHS]
    lengths = torch.tensor(_STEP_LENGTHS, dtype=torch.float64)
    totals = ranks.sum(torch.stack(losses).cpu().double())
    return float(lengths[(totals + penalty[0] * lengths + penalty[1] * lengths**2).argmin()])


def fit_anchor(rows: Rows, ranks: Ranks) -> Anchor:
    logits = rows.view.logits
    sums = torch.stack([rows.target, logits, torch.ones_like(logits)]) @ rows.weights
    positives, moment, total = ranks.sum(sums.cpu().double())
    center, mean = float((positives / total).logit(_LEAST_RATE)), float(moment / total)
    design = torch.stack([logits - mean, torch.ones_like(logits)], dim=1)
    # The ridge pulls the slope towards 1, and settles it when the logits are constant or separate
    # the classes.
    ridge = torch.diag(torch.tensor([0.05, 1e-6], dtype=torch.float64))
    home = torch.tensor([1.0, center], dtype=torch.float64)
    fitted = torch.tensor([0.0, center], dtype=torch.float64)
    for _ in range(20):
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
    return Anchor(slope, level - slope * mean, center, torch.finfo(torch.float32).max, _LIMIT)
