"""Ridge logistic regression on a wide table, such as an embedding, in time linear in its width.

Newton steps are solved by conjugate gradients, for all the folds at once. The penalty falls step by
step until the held-out loss rises. Each label has its own, and classes share one.
"""

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored, by_output
from omnitorch._data import Rows, View
from omnitorch._fit.anchor import Anchor
from omnitorch._oracles import Encoded, Standardized

_PENALTY_RATIO = 3.0
_MOST_PENALTIES = 14
_PATIENCE = 2
_NEWTON_STEPS = 2
_GRADIENT_STEPS = 12
_TOLERANCE = 1e-3
"""Conjugate gradients stop when the squared residual has fallen by this factor."""
_STEP_LENGTHS = (0.0, 0.25, 0.5, 1.0)
_FREE_PENALTY = 0.1


class LinearTerm(Stored, tag="linear_term"):
    """A linear function of the standardised features, of the anchor's trunk, and of 1."""

    encoder: Standardized
    anchor: Anchor
    coefficients: Tensor

    def __init__(self, encoder: Standardized, anchor: Anchor, coefficients: Tensor) -> None:
        super().__init__(encoder=encoder, anchor=anchor, coefficients=coefficients)

    def forward(self, view: View, anchored: Tensor) -> Tensor:
        own, slope, offset = self.coefficients.tensor_split([-2, -1], dim=1)
        return own @ self.encoder(view.features).T + slope * self.anchor.trunk(anchored) + offset


class _Regressions:
    """One for each row of ``weights``. Coefficients are (copies, k, width + 2).

    Classes share the slope on the trunk, so those coefficients are kept equal.
    """

    def __init__(self, rows: Rows, anchor: Anchor, weights: Tensor, ranks: Ranks) -> None:
        self.target, self.weights, self.ranks = by_output(rows.target), weights, ranks
        features, self.likelihood = rows.view.features, anchor.likelihood
        self.encoder = ranks.first(lambda: _encoder(features))
        self.inputs = Encoded(self.encoder, features)
        self.start = anchor(by_output(rows.view.logits))
        self.trunk, shape = anchor.trunk(self.start), (len(weights), len(self.start))
        self.coefficients = weights.new_zeros(*shape, self.inputs.width + 2)
        self.outputs = weights.new_zeros(*shape, self.inputs.rows)

    def step(self, penalty: float) -> None:
        likelihood = self.likelihood
        probs = likelihood.probs(self.start + self.outputs)
        ridge = torch.full_like(self.coefficients[0, 0], penalty)
        ridge[-2:] = _FREE_PENALTY
        if likelihood.exclusive:  # each class's own bias has had its turn in the anchor
            ridge[-1] = penalty
        slope = self._correlate(self.weights * (self.target - probs)) - ridge * self.coefficients
        # Standardised columns have about the curvature of the constant.
        variances = self.ranks.sum((self.weights * probs * (1 - probs)).sum(2, keepdim=True))
        diagonal = self._share_slope(ridge + variances)
        move, change, residual = torch.zeros_like(slope), torch.zeros_like(probs), slope
        direction = residual / diagonal
        size = first_size = self._dot(residual, direction)
        for _ in range(_GRADIENT_STEPS):
            values = self._product(direction)
            moved = likelihood.change(probs, values).mul_(self.weights)
            image = self._correlate(moved) + ridge * direction
            length = size / self._dot(direction, image).clamp(min=1e-30)
            move.addcmul_(length, direction)
            change.addcmul_(length, values)
            residual, before = residual - length * image, size
            size = self._dot(residual, residual / diagonal)
            if (size <= _TOLERANCE * first_size).all():
                break
            direction = residual / diagonal + size / before.clamp(min=1e-30) * direction
        objectives = [
            self.losses(self.outputs + length * change, self.weights)
            + self._dot((self.coefficients + length * move).square(), ridge) / 2
            for length in _STEP_LENGTHS
        ]
        length = move.new_tensor(_STEP_LENGTHS)[torch.stack(objectives).argmin(0)]
        self.coefficients = self.coefficients + length * move
        self.outputs = self.outputs + length * change

    def losses(self, outputs: Tensor, weights: Tensor) -> Tensor:
        losses = self.likelihood.losses(self.start + outputs, self.target)
        return self.ranks.sum((losses * weights).sum(2, keepdim=True))

    def _dot(self, left: Tensor, right: Tensor) -> Tensor:
        return self.likelihood.pool((left * right).sum(2, keepdim=True))

    def _share_slope(self, vectors: Tensor) -> Tensor:
        if self.likelihood.exclusive:
            vectors[..., -2] = vectors[..., -2].mean(1, keepdim=True)
        return vectors

    def _product(self, vectors: Tensor) -> Tensor:
        own, slope, offset = vectors.tensor_split([-2, -1], dim=2)
        flat = own.flatten(0, 1).contiguous()
        values = torch.cat([flat @ part.T for _, part in self.inputs], dim=1)
        return values.view_as(self.outputs).addcmul_(slope, self.trunk).add_(offset)

    def _correlate(self, values: Tensor) -> Tensor:
        flat = values.flatten(0, 1)
        own = torch.stack([flat[:, rows] @ part for rows, part in self.inputs]).sum(0)
        free = torch.stack([(values * self.trunk).sum(2), values.sum(2)], dim=2)
        sums = torch.cat([own.unflatten(0, values.shape[:2]), free], dim=2)
        return self._share_slope(self.ranks.sum(sums))


def _encoder(features: Tensor) -> Standardized:
    """Nearly empty columns are not scaled up, which would give their noise a large weight."""
    encoder = Standardized.fit(features)
    low, high = features[:4096].cpu().aminmax(dim=0)
    return Standardized(encoder.centers, encoder.spreads.maximum(high / 10 - low / 10))


def fit_ridge(
    rows: Rows, anchor: Anchor, weights: Tensor, ranks: Ranks
) -> tuple[LinearTerm, Tensor]:
    """The last copy's fit, and what each copy's adds to the anchor.

    ``weights`` is (copies, 1, N), and 0 for the rows that a copy leaves out.
    """
    fits = _Regressions(rows, anchor, weights, ranks)
    # At first the prior on the sum over all the columns has a variance of 0.01.
    penalty, worse = 100.0 * fits.inputs.width, 0
    least, coefficients, outputs = weights.new_tensor(torch.inf), fits.coefficients, fits.outputs
    for _ in range(_MOST_PENALTIES):
        for _ in range(_NEWTON_STEPS):
            fits.step(penalty)
        losses = fits.losses(fits.outputs, rows.weights - weights).sum(0)
        better, least = losses < least, least.minimum(losses)
        coefficients = fits.coefficients.where(better, coefficients)
        outputs = fits.outputs.where(better, outputs)
        worse = 0 if better.any() else worse + 1
        if worse == _PATIENCE:
            break
        penalty /= _PENALTY_RATIO
    return LinearTerm(fits.encoder, anchor, coefficients[-1].clone()), outputs
