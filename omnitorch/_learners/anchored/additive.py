"""Direct tests: a weight for each quantile stump of each feature, and of the base model's logit.

Stumps are too many to earn their weights one oracle call at a time, so they are fitted together, by
ridge-penalised logistic regression. Each feature has its own penalty, chosen to maximise the
marginal likelihood (MacKay's updates), which is what lets a feature with no signal drop out.
"""

import torch
from torch import Tensor

from omnitorch._learners.anchored.anchor import Anchor, step_length
from omnitorch._learners.rows import Rows
from omnitorch._ranks import Ranks
from omnitorch._stored import Stored
from omnitorch.hypotheses._encoding import Encoded, Ramps, thinned

_BINS = 32
_BUDGET = 400
_MOST_FEATURES = 2048  # beyond this the solves, cubic in the width, would dominate the fit
_CURVATURE_ROWS = 16_384  # for each fold
_NEWTON_STEPS = 3
_POOLING = 0.5


class Additive(Stored, tag="additive"):
    """A logit: the anchor, plus a piecewise-linear function of each column.

    Its input is the features with the base model's logit as the last column. ``terms`` weigh the
    anchor, the anchor without its tails, and 1.
    """

    anchor: Anchor
    ramps: Ramps
    heights: Tensor
    terms: Tensor

    def __init__(self, anchor: Anchor, ramps: Ramps, heights: Tensor, terms: Tensor) -> None:
        super().__init__(anchor=anchor, ramps=ramps, heights=heights, terms=terms)

    def forward(self, columns: Tensor) -> Tensor:
        anchor = self.anchor(columns[:, -1].float())
        logits = (
            self.terms[0] * anchor + self.terms[1] * _trunk(anchor, self.anchor) + self.terms[2]
        )
        return logits + self.heights @ self.ramps.rises(columns)

    def blend(self, weight: float, offset: float) -> "Additive":
        """anchor + weight · (self − anchor) + offset."""
        terms = weight * self.terms + self.terms.new_tensor([1 - weight, 0, offset])
        return Additive(self.anchor, self.ramps, weight * self.heights, terms)


def _trunk(logits: Tensor, anchor: Anchor) -> Tensor:
    """A few wild logits would otherwise decide the slope for all the rows."""
    return (logits - anchor.center).clamp(-5, 5)


class _Design(Stored):
    """The ramps; the sum of each column's ramps, which is its trend; the anchor's trunk; and 1."""

    anchor: Anchor
    ramps: Ramps
    trends: Tensor

    def __init__(self, anchor: Anchor, ramps: Ramps) -> None:
        _, owners, counts = ramps.columns.unique(return_inverse=True, return_counts=True)
        members = owners[:, None] == (counts > 2).nonzero()[:, 0]
        trends = members * 2 * counts[owners, None].float().rsqrt()
        super().__init__(anchor=anchor, ramps=ramps, trends=trends)
        # A block of coefficients shares one prior variance. A family of blocks pools its evidence:
        # 0 is the columns of one or two ramps, 1 the others, 2 the trends, and 3 is not penalised.
        self.blocks = torch.cat([owners, len(counts) + torch.arange(trends.shape[1] + 2)])
        rest = torch.tensor([2] * trends.shape[1] + [3, 3])
        self.families = torch.cat([(counts > 2).long(), rest])

    def forward(self, columns: Tensor) -> Tensor:
        ramps = self.ramps(columns).T
        trunk = _trunk(self.anchor(columns[:, -1].float()), self.anchor)[None]
        return torch.cat([ramps, self.trends.T @ ramps, trunk, torch.ones_like(trunk)]).T

    def additive(self, coefficients: Tensor) -> Additive:
        own, trends, terms = coefficients.to(self.trends).split([*self.trends.shape, 2])
        heights = (own + self.trends @ trends) * self.ramps.scales
        offset = terms[1] - heights @ self.ramps.centers
        return Additive(
            self.anchor, self.ramps, heights, torch.stack([0 * offset, terms[0], offset])
        )


def fit_additive(
    rows: Rows, columns: Tensor, anchor: Anchor, held_out: Tensor, ranks: Ranks
) -> tuple[Additive, Tensor]:
    """The fit on all the rows, and the (folds, N) logits of the fits that each leave a fold out.

    ``held_out`` is (folds, N), and true where a row belongs to a fold.
    """
    design = _Design(anchor, ranks.first(lambda: _place_ramps(columns)))
    inputs = Encoded(design, columns)
    variances = torch.where(design.families == 3, 10.0, 0.05).double()
    coefficients = torch.zeros(inputs.width, dtype=torch.float64)
    coefficients[-2:] = torch.tensor([1.0, anchor.center])

    def product(vectors: Tensor) -> Tensor:
        return torch.cat([vectors.to(part) @ part.T for _, part in inputs], dim=-1)

    def slope_of(logits: Tensor, mask: Tensor | float = 1.0) -> Tensor:
        residuals = mask * rows.weights * (rows.target - logits.sigmoid())
        parts = [(residuals[..., own] @ part).cpu().double() for own, part in inputs]
        return ranks.sum(torch.stack(parts).sum(0))

    logits = product(coefficients)
    for step in range(_NEWTON_STEPS):
        curvatures = ranks.sum(_fold_curvatures(inputs, rows.weights, logits, held_out))
        curvature, slope = curvatures.sum(0), slope_of(logits)
        if step < _NEWTON_STEPS - 1:
            pull = slope + curvature @ coefficients
            for _ in range(4):
                variances = _reestimate(variances, curvature, pull, design)
        ridge = 1 / variances[design.blocks]
        factor = _cholesky(curvature, ridge)
        for again in range(2):  # a second step on the same curvature costs little
            slope = slope_of(logits) if again else slope
            move = torch.cholesky_solve((slope - ridge * coefficients)[:, None], factor)[:, 0]
            change = product(move)
            penalty = float(move @ (ridge * coefficients)), float(move @ (ridge * move)) / 2
            length = step_length(rows, logits, change, ranks, penalty)
            coefficients, logits = coefficients + length * move, logits + length * change
    # One Newton step from the whole fit gives the fit without a fold.
    slopes = slope_of(logits, ~held_out) - ridge * coefficients
    moves = torch.cholesky_solve(slopes[..., None], _cholesky(curvature - curvatures, ridge))
    return design.additive(coefficients), logits + product(moves[..., 0]).clamp(-4, 4)


def _place_ramps(columns: Tensor) -> Ramps:
    skipped = columns.shape[1] - 1 if columns.shape[1] > _MOST_FEATURES else 0
    ramps = Ramps.fit(columns[:, skipped:], bins=_BINS, budget=_BUDGET, variance=0.15)
    ramps.columns += skipped
    return ramps


def _fold_curvatures(inputs: Encoded, weights: Tensor, logits: Tensor, held_out: Tensor) -> Tensor:
    probs = logits.sigmoid()
    roots = (weights * probs * (1 - probs)).sqrt()
    curvatures = torch.zeros(len(held_out), inputs.width, inputs.width, dtype=torch.float64)
    for curvature, mask in zip(curvatures, held_out, strict=True):
        members = mask.nonzero()[:, 0]
        sample = thinned(members, _CURVATURE_ROWS)
        for own in sample.split(4096):
            scaled = inputs[own].mul_(roots[own, None])
            curvature += (scaled.T @ scaled).cpu()
        curvature *= len(members) / max(len(sample), 1)
    return curvatures


def _cholesky(curvature: Tensor, ridge: Tensor) -> Tensor:
    # The sums were taken in float32. The relative term outweighs their rounding errors.
    diagonal = ridge + 1e-5 * curvature.diagonal(dim1=-2, dim2=-1)
    return torch.linalg.cholesky(curvature + torch.diag_embed(diagonal))


def _reestimate(variances: Tensor, curvature: Tensor, pull: Tensor, design: _Design) -> Tensor:
    """One of MacKay's updates, on the quadratic model of the likelihood."""
    own, families = variances[design.blocks], design.families
    covariance = torch.cholesky_inverse(_cholesky(curvature, 1 / own))
    squares = design.blocks.bincount((covariance @ pull).square())
    determined = design.blocks.bincount((1 - covariance.diagonal() / own).clamp(min=0))
    pooled = families.bincount(squares) / families.bincount(determined).clamp(min=1e-9)
    updated = (squares + _POOLING * pooled[families]) / (determined + _POOLING)
    return torch.where(families == 3, variances, updated.clamp(1e-8, 100))
