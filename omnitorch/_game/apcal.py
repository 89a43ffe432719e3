"""APCAL (Algorithm 2): proper calibration together with sequential multiaccuracy.

The forecaster keeps a weight for each constraint, and answers with the first zero crossing of

    f(x, p) = a (z(x) − logit p) + Σ_k λ_k q_k(x) + Σ_j θ_j g_j(x) + Σ_v μ_v Th_v(p)

on a grid of predictions p. Here z is a base model's logit, q are the weak learners' functions, g
are fixed tests, and Th_v(p) is +1 for p ≤ v and −1 above. An anchor a = 0, one weak learner and no
tests give the paper's algorithm. Since f = score(x) − level(p), a whole batch is answered at once.

Three places follow the paper's proofs, not its pseudo-code: weights grow with the payoff, each
threshold has a sign, and the upper grid point is drawn with the probability that solves for zero.
"""

import math
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import Stored, tracing, uniform_like

LARGEST_EXPONENT = 20.0
_TINY = np.float32(np.finfo(np.float32).smallest_subnormal)


def uniform_grid(intervals: int) -> Tensor:
    """The paper's grid: 0, 1/T, ..., 1."""
    return torch.linspace(0, 1, intervals + 1, dtype=torch.float64).float()


def logit_grid(points: int = 512, limit: float = 9.0) -> Tensor:
    """A grid that is even in logits, so that rare outcomes keep their resolution."""
    return torch.linspace(-limit, limit, points, dtype=torch.float64).sigmoid().float()


Array = TypeVar("Array", Tensor, np.ndarray)
"""A stream's round is dozens of operations on short vectors, which cost far less in NumPy."""


class Crossing(NamedTuple):
    """A draw between two neighbouring grid points: the upper one has probability ``chance``."""

    lower: Any  # all three are tensors, or all are arrays
    upper: Any
    chance: Any

    def mean(self) -> Any:
        return self.lower + self.chance * (self.upper - self.lower)

    def sample(self, generator: torch.Generator | None) -> Any:
        if isinstance(self.chance, Tensor):
            drawn = uniform_like(self.chance, generator) < self.chance
            return torch.where(drawn, self.upper, self.lower)
        return self.at(uniform_like(torch.from_numpy(self.chance), generator).numpy())

    def at(self, uniform: np.ndarray) -> np.ndarray:
        return np.where(uniform < self.chance, self.upper, self.lower)


def first_crossing(grid: Array, levels: Array, peaks: Array, scores: Array) -> Crossing:
    """MinZeroCrossing for one round's (G,) levels, or for tensors of (M, G) and (M, N) scores.

    ``peaks`` is the levels' running maximum, which first reaches a score where they first do.
    """
    if isinstance(peaks, np.ndarray):
        return _array_crossing(grid, levels, peaks.searchsorted(scores), scores)
    if levels.ndim == 1:
        index = torch.bucketize(scores.contiguous(), peaks)
    elif tracing():  # ONNX has no batched search
        index = _count_below(peaks, scores)
    else:
        index = torch.searchsorted(peaks, scores.contiguous())
    lower, upper = (index - 1).clip(0, len(grid) - 1), index.clip(0, len(grid) - 1)
    if levels.ndim == 2:
        low, high = levels.gather(1, lower), levels.gather(1, upper)
    else:
        low, high = _at(levels, lower), _at(levels, upper)
    # Beyond either end of the grid both points are that end, and the rise is 0.
    chance = (scores - low) / (high - low + (high == low))
    return Crossing(_at(grid, lower), _at(grid, upper), chance.clip(0, 1))


def _array_crossing(
    grid: np.ndarray, levels: np.ndarray, upper: np.ndarray, scores: np.ndarray
) -> Crossing:
    lower = upper - 1
    low, high = levels.take(lower, mode="clip"), levels.take(upper, mode="clip")
    # low < score ≤ high, except beyond either end of the grid, where any finite chance will do.
    gap = scores - low
    chance = gap / np.maximum(high - low, np.abs(gap) + _TINY)
    return Crossing(grid.take(lower, mode="clip"), grid.take(upper, mode="clip"), chance)


def _count_below(peaks: Tensor, scores: Tensor) -> Tensor:
    """`torch.searchsorted`, by halving."""
    size, count = peaks.shape[1], torch.zeros_like(scores, dtype=torch.int64)
    for bit in reversed(range(int(size).bit_length())):
        further = (count + 2**bit).clamp(max=size)
        count = torch.where(peaks.gather(1, further - 1) < scores, further, count)
    return count


def _at(values: Tensor, places: Tensor) -> Tensor:
    return values.index_select(0, places.flatten()).view_as(places)  # quicker than indexing


class Remap(Stored, tag="remap"):
    """One round's monotone map from scores to a draw between two neighbouring grid points.

    ``levels`` is (G,), or (k, G) for (k, N) scores.
    """

    grid: Tensor
    levels: Tensor
    peaks: Tensor

    def __init__(self, grid: Tensor, levels: Tensor) -> None:
        if grid.ndim != 1 or grid.shape != levels.shape[-1:]:
            raise ValueError("a remap needs one level for each grid point")
        super().__init__(grid=grid, levels=levels)
        self.register_buffer("peaks", levels.cummax(-1).values, persistent=False)

    def crossing(self, scores: Tensor) -> Crossing:
        return first_crossing(self.grid, self.levels, self.peaks, scores)

    def forward(self, scores: Tensor) -> Tensor:
        return self.crossing(scores).mean()

    def sample(self, scores: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.crossing(scores).sample(generator)


class Weights(NamedTuple, Generic[Array]):
    """The coefficients of f: a, λ, θ and μ. Only their ratios matter."""

    anchor: float
    weak: Array
    tests: Array
    thresholds: Array


class APCAL:
    """Exponential weights over the constraints, and the response to them.

    The state is `exponent_array`: η times the cumulative payoff of each weak learner, test and
    threshold, in that order, in double precision on the CPU. A test or threshold stands for a pair
    of constraints with opposite signs, whose weights e^x and e^−x net to 2 sinh x.

    Args:
        grid: The possible predictions, in increasing order.
        anchor: The fixed weight a of the base model. It needs a grid strictly inside (0, 1).
        prior: The first weight, against the anchor, of every constraint or of each.
        learners: The number of weak learners.
        tests: The number of fixed tests.
        thresholds: The cuts v to calibrate at, in increasing order. By default, the grid.
        outputs: With a number k, all that belongs to a constraint or to a row gets k as a first
            dimension, and each output is answered apart.
    """

    def __init__(
        self,
        grid: Tensor,
        *,
        anchor: float = 0.0,
        prior: float | Tensor = 1.0,
        learners: int = 1,
        tests: int = 0,
        thresholds: Tensor | None = None,
        outputs: int | None = None,
    ) -> None:
        if not anchor >= 0:
            raise ValueError(f"anchor must be 0 or more, got {anchor}")
        if anchor and not (grid[0] > 0 and grid[-1] < 1):
            raise ValueError("an anchor needs a grid strictly between 0 and 1")
        self.grid, self.anchor, self.prior = grid.cpu(), anchor, prior
        self.thresholds = self.grid if thresholds is None else thresholds.cpu()
        self.sizes = [learners, tests, len(self.thresholds)]
        shape = () if outputs is None else (outputs,)
        self.exponent_array = np.zeros((*shape, sum(self.sizes)))
        self.priors = np.asarray(prior)
        self._grid_logits = self.grid.double().logit(1e-12).numpy()
        self._cuts_below = torch.bucketize(self.grid, self.thresholds).numpy()

    @property
    def exponents(self) -> Tensor:
        return torch.from_numpy(self.exponent_array)

    @exponents.setter
    def exponents(self, values: Tensor) -> None:
        self.exponent_array = values.numpy()

    def weights(self) -> Weights[Tensor]:
        anchor, *parts = self.weight_arrays()
        return Weights(anchor, *map(torch.from_numpy, parts))

    def weight_arrays(self) -> Weights[np.ndarray]:
        exponents, (learners, tests, _) = self.exponent_array, self.sizes
        # Dividing f by a constant moves no zero crossing, and keeps the exponentials in range.
        largest = max(exponents.max(), -exponents[..., learners:].min(initial=0))
        shift = max(largest - LARGEST_EXPONENT, 0.0)
        net = np.exp(exponents - shift)
        net[..., learners:] -= np.exp(-shift - exponents[..., learners:])
        net *= self.priors
        cut = learners + tests
        parts = net[..., :learners], net[..., learners:cut], net[..., cut:]
        return Weights(self.anchor * math.exp(-shift), *parts)

    def remap(
        self, weights: Weights[np.ndarray], outputs: list[int] | int | slice = slice(None)
    ) -> Remap:
        """The map from the row's part of f to predictions, for these outputs, on the CPU."""
        return Remap(self.grid, torch.from_numpy(self.levels(weights)[outputs]))

    def levels(self, weights: Weights[np.ndarray]) -> np.ndarray:
        """The part of −f that depends on the prediction, at each grid point."""
        below = np.zeros((*weights.thresholds.shape[:-1], self.sizes[2] + 1))
        weights.thresholds.cumsum(-1, out=below[..., 1:])
        signed = below[..., -1:] - 2 * below.take(self._cuts_below, -1)
        return (weights.anchor * self._grid_logits - signed).astype(np.float32)

    def payoffs(self, preds: Tensor, residuals: Tensor, tested: Tensor) -> Tensor:
        """Each constraint's payoff, summed over rows, given the weak learners' and the tests'.

        Residuals are y − p times any row weight.
        """
        bins = torch.bucketize(preds.contiguous(), self.thresholds.to(preds.device))
        sums = residuals.new_zeros(*preds.shape[:-1], self.sizes[2] + 1)
        below = sums.scatter_add_(-1, bins, residuals).cpu().double().cumsum(-1)
        return torch.cat([tested.cpu().double(), 2 * below[..., :-1] - below[..., -1:]], dim=-1)

    def binned_payoffs(
        self, bins: np.ndarray, residuals: np.ndarray, tested: np.ndarray
    ) -> np.ndarray:
        """`payoffs` for one output, given the number of cuts below each prediction."""
        below = np.bincount(bins, residuals, self.sizes[2] + 1).cumsum(dtype=float)
        return np.concatenate([tested, 2 * below[:-1] - below[-1]])

    def update(
        self,
        payoffs: np.ndarray,
        step_size: float | np.ndarray,
        *,
        decay: float = 1.0,
        shrink: np.ndarray | None = None,
    ) -> None:
        """Multiply each weight by exp(η · payoff).

        Args:
            payoffs: From `payoffs` or `binned_payoffs`.
            step_size: η, or one for each constraint.
            decay: The ratio of this η to the last one, when the horizon is unknown.
            shrink: For each constraint, how much payoff to put down to noise.
        """
        exponents = decay * self.exponent_array + step_size * payoffs
        if shrink is not None:
            exponents = np.sign(exponents) * np.maximum(np.abs(exponents) - step_size * shrink, 0)
        self.exponent_array = exponents
