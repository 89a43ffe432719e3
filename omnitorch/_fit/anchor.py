"""The anchor: the base model's logit, rescaled by a two-parameter logistic fit.

Labels have such a fit each. Classes share one temperature, and each has a bias.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from omnitorch._core import Exclusive, Likelihood, Ranks, Stored, by_output, thinned
from omnitorch._data import Rows
from omnitorch._fit.reading import LINEAR_LOGITS, rescale

_STEP_LENGTHS = (0.0, 0.03, 0.1, 0.25, 0.5, 1.0, 1.4)
_TRUNK = 5.0
_LIMIT = 24.0
_LEAST_RATE = 1e-10
_NARROW_SPREAD, _USUAL_SPREAD = 0.05, 3.0
_TAIL_DOUBT = 1.0  # in log-likelihood
_LEAST_GAIN = 4.0
"""The log-likelihood by which a rescaled logit must beat the logit as it is."""
_SLOPE_RIDGE = 0.05
"""It pulls the slope towards 1, and settles it if the logits are constant or separate the rows."""
_NEWTON_STEPS = 20
_NEGLIGIBLE = 1e-15
"""Products of smaller probabilities are subnormal, and many times slower."""
_UNSEEN_COUNT = 0.5
"""How often an outcome that no row has is taken to be expected among them."""
_BIAS_PRECISIONS = (0.04, 1e3)


class Anchor(Stored, tag="anchor"):
    """From (k, N) logits to scores. Each field is a number, or (k, 1).

    ``center`` is the logit of the base rate. The defaults of the limits are version 1's.
    """

    likelihood: ClassVar[Likelihood] = Likelihood()
    slope: float | Tensor
    offset: float | Tensor
    center: float | Tensor
    input_limit: float
    limit: float

    def __init__(
        self,
        slope: float | Tensor,
        offset: float | Tensor,
        center: float | Tensor,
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


class Temperature(Anchor, tag="temperature"):
    """The anchor for classes, whose scores are log-probabilities."""

    likelihood = Exclusive()

    def forward(self, logits: Tensor) -> Tensor:
        scores = self.slope * self.likelihood.scores(logits) + self.offset
        return scores.log_softmax(0).clamp(min=-self.limit)


def one_output(rows: Rows, output: int) -> Rows:
    """The binary problem of this output against the rest."""
    view = rows.view._replace(logits=by_output(rows.view.logits)[output])
    return replace(rows, view=view, target=by_output(rows.target)[output], task="binary")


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
        sample = thinned(thinned(rows.view.logits).flatten()).cpu().double()
        # A class's logit is its margin over the others, whose sign must stay.
        median = 0.0 if rows.task == "multiclass" else float(sample.median())
        return [median, float((sample - median).abs().quantile(0.9))]

    def loss(shift_and_scale: tuple[float, float]) -> float:
        logits = rescale(rows.view.logits, *shift_and_scale)
        anchor = fit_anchor(replace(rows, view=rows.view._replace(logits=logits)), ranks)
        losses = anchor.likelihood.losses(anchor(by_output(logits)), by_output(rows.target))
        return float(ranks.sum((losses @ rows.weights).sum()))

    median, spread = ranks.first(extent)
    if spread < 1e-30 or (spread > _NARROW_SPREAD and abs(median) + spread < LINEAR_LOGITS):
        return 0.0, 1.0
    rescaled = median, spread / _USUAL_SPREAD
    return rescaled if loss(rescaled) < loss((0.0, 1.0)) - _LEAST_GAIN else (0.0, 1.0)


def _total_loss(rows: Rows, logits: Tensor) -> Tensor:
    return (Likelihood().losses(logits, rows.target) * rows.weights).sum()


def step_length(
    rows: Rows, logits: Tensor, change: Tensor, ranks: Ranks, penalty: tuple[Tensor, Tensor]
) -> float:
    """How far to go along a Newton step, which overshoots where probabilities are near 0 or 1.

    ``penalty`` holds the linear and quadratic terms of a regulariser along the step.
    """
    return _best_length(lambda length: _total_loss(rows, logits + length * change), ranks, penalty)


def _best_length(
    loss: Callable[[float], Tensor], ranks: Ranks, penalty: tuple[Tensor, Tensor]
) -> float:
    losses = [loss(length) for length in _STEP_LENGTHS]
    lengths = torch.tensor(_STEP_LENGTHS, dtype=torch.float64)
    totals = ranks.sum(torch.stack(losses).cpu().double())
    return float(lengths[(totals + penalty[0] * lengths + penalty[1] * lengths**2).argmin()])


def fit_anchor(rows: Rows, ranks: Ranks) -> Anchor:
    if rows.task == "multiclass":
        return _fit_temperature(rows, ranks)
    if rows.task == "binary":
        return Anchor(*_fit_line(rows, ranks), torch.finfo(torch.float32).max, _LIMIT)
    lines = [_fit_line(one_output(rows, own), ranks) for own in range(rows.target.shape[1])]
    slopes, offsets, centers = rows.weights.new_tensor(lines).T[..., None].contiguous()
    return Anchor(slopes, offsets, centers, torch.finfo(torch.float32).max, _LIMIT)


def _fit_line(rows: Rows, ranks: Ranks) -> tuple[float, float, float]:
    """The slope, the offset and the center for one output."""
    logits = rows.view.logits
    sums = torch.stack([rows.target, 1 - rows.target, logits]) @ rows.weights
    positives, negatives, moment = ranks.sum(sums.cpu().double())
    total = positives + negatives
    if not (positives and negatives):
        sign = 1 if negatives else -1
        expected = float(ranks.sum(rows.weights @ (sign * logits).sigmoid()))
        offset = math.log(_UNSEEN_COUNT / max(expected, _UNSEEN_COUNT))
        return 1.0, sign * offset, sign * float((_UNSEEN_COUNT / total).logit())
    center, mean = float((positives / total).logit(_LEAST_RATE)), float(moment / total)
    design = torch.stack([logits - mean, torch.ones_like(logits)], dim=1)
    ridge = torch.diag(torch.tensor([_SLOPE_RIDGE, 1e-6], dtype=torch.float64))
    home = torch.tensor([1.0, center], dtype=torch.float64)
    fitted = torch.tensor([0.0, center], dtype=torch.float64)
    for _ in range(_NEWTON_STEPS):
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
    return slope, level - slope * mean, center


def _fit_temperature(rows: Rows, ranks: Ranks) -> Temperature:
    """Newton's method on the slope and the biases, whose prior is set by marginal likelihood."""
    likelihood, target, weights = Temperature.likelihood, by_output(rows.target), rows.weights
    given, target = likelihood.scores(by_output(rows.view.logits)).contiguous(), target.contiguous()
    counts = ranks.sum((target @ weights).cpu().double()) + _UNSEEN_COUNT
    home = torch.nn.functional.pad(torch.zeros_like(counts), (1, 0), value=1.0)

    def scores_at(point: Tensor) -> Tensor:
        point = point.to(given)
        return point[0] * given + point[1:, None]

    def length_along(start: Tensor, step: Tensor, ridge: Tensor) -> float:
        def loss(length: float) -> Tensor:
            return (likelihood.losses(scores_at(start + length * step), target) @ weights).sum()

        penalty = (ridge * (start - home)) @ step, step @ (ridge * step) / 2
        return _best_length(loss, ranks, penalty)

    fitted, precision = home * length_along(0 * home, home, 0 * home), 1.0
    for _ in range(_NEWTON_STEPS):
        probs = likelihood.probs(scores_at(fitted)).clamp_(min=_NEGLIGIBLE)
        residuals, moved = (target - probs) * weights, likelihood.change(probs, given) * weights
        slope = torch.cat([(residuals * given).sum()[None], residuals.sum(1)])
        curvature = given.new_empty(len(home), len(home))
        curvature[0] = curvature[:, 0] = torch.cat([(moved * given).sum()[None], moved.sum(1)])
        curvature[1:, 1:] = (probs @ weights).diag() - (probs * weights) @ probs.T
        slope, curvature = (ranks.sum(part.cpu().double()) for part in (slope, curvature))
        curvature += 1e-5 * curvature.diagonal().abs().diag()  # outweighs float32's rounding
        ridge = torch.where(home > 0, _SLOPE_RIDGE, precision)
        pull, covariance = ridge * (fitted - home), (curvature + ridge.diag()).inverse()
        step = covariance @ (slope - pull)
        determined = (1 - precision * covariance.diagonal()[1:]).sum().clamp(min=1e-9)
        before, squares = precision, (fitted + step)[1:].square().sum()
        precision = float((determined / squares).clamp(*_BIAS_PRECISIONS))
        if step @ (slope - pull) < 1e-1 and before / 2 < precision < 2 * before:
            break
        fitted = fitted + step * length_along(fitted, step, ridge)
    centers = (counts / counts.sum()).logit()[:, None].to(given)
    return Temperature(float(fitted[0]), fitted[1:, None].to(given), centers, limit=_LIMIT)
