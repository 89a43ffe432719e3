"""Dynamic logistic regressions: extended Kalman filters whose coefficients take random walks.

Each of the K filters holds a Gaussian over the coefficients of D inputs: the constant, the base
model's logit and the standardised features. They differ only in how fast they let those walk.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

# Variances of the coefficients of the constant, of the logit, and of all the features together.
_FIRST_VARIANCES = (0.3, 0.03, 0.2)
_WALKS = (  # what each row adds to them, in each filter
    (1e-6, 1e-7, 1e-6),
    (5e-4, 2e-5, 3e-4),
    (5e-3, 1e-3, 1.5e-2),
    (1.5e-1, 1e-2, 6e-2),
)
_MOST_VARIANCES = (30.0, 3.0, 30.0)
"""The walk stops here, or a coefficient that no row speaks of would grow ever less certain."""
_LEAST_CURVATURE = 1e-3
_LONGEST_STEP = 8.0
"""In logits. A confident mistake has almost no curvature, and Newton's step would be far longer."""
FILTERS = len(_WALKS)


def _for_each_input(variances: tuple[float, float, float], features: int) -> np.ndarray:
    constant, logit, together = variances
    return np.array([constant, logit, *[together / max(features, 1)] * features])


@dataclass
class Filters:
    means: np.ndarray  # (K, D)
    covariances: np.ndarray  # (K, D, D)

    def __post_init__(self) -> None:
        features = self.means.shape[1] - 2
        if self.covariances.shape != (FILTERS, features + 2, features + 2):
            raise ValueError("each filter needs a covariance of its coefficients")
        self._walks = np.concatenate([_for_each_input(own, features) for own in _WALKS])
        self._most = np.tile(_for_each_input(_MOST_VARIANCES, features), FILTERS)
        self._diagonals = np.flatnonzero(np.tile(np.eye(features + 2), (FILTERS, 1, 1)))

    @classmethod
    def at_base_model(cls, features: int) -> "Filters":
        means = np.zeros((FILTERS, 2 + features))
        means[:, 1] = 1
        covariance = np.diag(_for_each_input(_FIRST_VARIANCES, features))
        return cls(means, np.tile(covariance, (FILTERS, 1, 1)))

    def walk(self, rows: float) -> None:
        """Let so many rows' worth of time pass."""
        variances = self.covariances.take(self._diagonals) + rows * self._walks
        self.covariances.put(self._diagonals, np.minimum(variances, self._most))

    def observe(self, inputs: np.ndarray, target: np.ndarray, masses: np.ndarray) -> None:
        """One Newton step from the means, for (N, D) inputs and their outcomes."""
        chances = 0.5 + 0.5 * np.tanh(0.5 * self.means.dot(inputs.T))
        residuals = target - chances
        least = np.abs(residuals) / _LONGEST_STEP + _LEAST_CURVATURE
        curvatures = masses * np.maximum(chances - chances * chances, least)
        # Two forms of (P⁻¹ + Xᵀ H X)⁻¹, each the cheapest for its shape.
        scaled = np.sqrt(curvatures)[..., None] * inputs
        covariances, (rows, width) = self.covariances, inputs.shape
        if rows < width:
            gains = scaled @ covariances
            system = torch.from_numpy(gains @ scaled.mT + np.eye(rows))
            lower = torch.linalg.cholesky_ex(system).L
            roots = torch.linalg.solve_triangular(
                lower, torch.from_numpy(gains), upper=False
            ).numpy()
            covariances -= roots.mT @ roots
        else:
            solved = np.linalg.solve(
                covariances @ (scaled.mT @ scaled) + np.eye(width), covariances
            )
            np.add(solved, solved.mT, out=covariances)
            covariances *= 0.5  # an asymmetry from rounding would grow from step to step
        self.means += (covariances @ (masses * residuals).dot(inputs)[..., None])[..., 0]

    def observe_one(self, row: np.ndarray, target: bool, mass: float) -> None:
        """`observe` for one row. Floats are quicker than short arrays."""
        gains = self.covariances.reshape(-1, len(row)).dot(row).reshape(FILTERS, -1)
        logits, steps, roots = self.means.dot(row).tolist(), [], []
        for logit, variance in zip(logits, gains.dot(row).tolist(), strict=True):
            chance = 0.5 + 0.5 * math.tanh(0.5 * logit)
            residual = target - chance
            least = abs(residual) / _LONGEST_STEP + _LEAST_CURVATURE
            curvature = mass * max(chance - chance * chance, least)
            damping = 1 + curvature * max(variance, 0.0)
            steps.append(mass * residual / damping)
            roots.append(math.sqrt(curvature / damping))
        step, root = np.array((steps, roots))[..., None] * gains
        self.means += step
        self.covariances -= root[:, :, None] * root[:, None]
