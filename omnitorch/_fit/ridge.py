"""Ridge logistic regression on a wide table, such as an embedding, in time linear in its width.

Newton steps are solved by conjugate gradients, for all the folds at once. The penalty falls step by
step until the held-out loss rises.
"""

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored, log_losses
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

    def forward(self, view: View) -> Tensor:
        own, (slope, offset) = self.coefficients[:-2], self.coefficients[-2:].unbind()
        trunk = self.anchor.trunk(self.anchor(view.logits))
        return self.encoder(view.features) @ own + slope * trunk + offset


class _Regressions:
    """One for each row of ``weights``. Coefficients are (copies, width + 2)."""

    def __init__(self, rows: Rows, anchor: Anchor, weights: Tensor, ranks: Ranks) -> None:
        self.target, self.weights, self.ranks = rows.target, weights, ranks
        features = rows.view.features
        self.encoder = ranks.first(lambda: _encoder(features))
        self.inputs, self.start = Encoded(self.encoder, features), anchor(rows.view.logits)
        self.free = torch.stack([anchor.trunk(self.start), torch.ones_like(self.start)])
        self.coefficients = weights.new_zeros(len(weights), self.inputs.width + len(self.free))
        self.outputs = torch.zeros_like(weights)

    def step(self, penalty: float) -> None:
        probs = (self.start + self.outputs).sigmoid()
        variances = self.weights * probs * (1 - probs)
        ridge = torch.full_like(self.coefficients[0], penalty)
        ridge[-len(self.free) :] = _FREE_PENALTY
        slope = self._correlate(self.weights * (self.target - probs)) - ridge * self.coefficients
        # Standardised columns have about the curvature of the constant.
        diagonal = ridge + self.ranks.sum(variances.sum(1, keepdim=True))
        move, change, residual = torch.zeros_like(slope), torch.zeros_like(probs), slope
        direction = residual / diagonal
        size = first_size = (residual * direction).sum(1, keepdim=True)
        for _ in range(_GRADIENT_STEPS):
            values = self._product(direction)
            image = self._correlate(variances * values) + ridge * direction
            length = size / (direction * image).sum(1, keepdim=True).clamp(min=1e-30)
            move, change = move + length * direction, change + length * values
            residual, before = residual - length * image, size
            size = (residual.square() / diagonal).sum(1, keepdim=True)
            if (size <= _TOLERANCE * first_size).all():
                break
            direction = residual / diagonal + size / before.clamp(min=1e-30) * direction
        lengths = move.new_tensor(_STEP_LENGTHS)
        objectives = [
            self.losses(self.outputs + length * change, self.weights)
            + (self.coefficients + length * move).square() @ ridge / 2
            for length in lengths
        ]
        length = lengths[torch.stack(objectives).argmin(0), None]
        self.coefficients = self.coefficients + length * move
        self.outputs = self.outputs + length * change

    def losses(self, outputs: Tensor, weights: Tensor) -> Tensor:
        return self.ranks.sum(log_losses(self.start + outputs, self.target, weights).sum(1))

    def _product(self, vectors: Tensor) -> Tensor:
        own, free = vectors.tensor_split([self.inputs.width], dim=1)
        return torch.cat([part @ own.T for _, part in self.inputs]).T + free @ self.free

    def _correlate(self, values: Tensor) -> Tensor:
        own = torch.stack([values[:, rows] @ part for rows, part in self.inputs]).sum(0)
        return self.ranks.sum(torch.cat([own, values @ self.free.T], dim=1))


def _encoder(features: Tensor) -> Standardized:
    """Nearly empty columns are not scaled up, which would give their noise a large weight."""
    encoder = Standardized.fit(features)
    low, high = features[:4096].cpu().aminmax(dim=0)
    return Standardized(encoder.centers, encoder.spreads.maximum(high / 10 - low / 10))


def fit_ridge(
    rows: Rows, anchor: Anchor, weights: Tensor, ranks: Ranks
) -> tuple[LinearTerm, Tensor]:
    """The last copy's fit, and what each copy's adds to the anchor.

    ``weights`` is (copies, N), and 0 for the rows that a copy leaves out.
    """
    fits = _Regressions(rows, anchor, weights, ranks)
    # At first the prior on the sum over all the columns has a variance of 0.01.
    penalty, worse = 100.0 * fits.inputs.width, 0
    least, best = torch.inf, (fits.coefficients, fits.outputs)
    for _ in range(_MOST_PENALTIES):
        for _ in range(_NEWTON_STEPS):
            fits.step(penalty)
        loss = float(fits.losses(fits.outputs, rows.weights - weights).sum())
        worse = 0 if loss < least else worse + 1
        if not worse:
            least, best = loss, (fits.coefficients, fits.outputs)
        elif worse == _PATIENCE:
            break
        penalty /= _PENALTY_RATIO
    return LinearTerm(fits.encoder, anchor, best[0][-1].clone()), best[1]
