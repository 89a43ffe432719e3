"""How large an error would be by chance alone, if each outcome were drawn from its prediction.

Weights are taken as sampling weights: a row is one outcome, whatever its weight. They must
already be scaled so that the largest is 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from omnitorch._measures import Levels, Predictions, Tests

CELLS = 512
_ROUNDING = 1e-12


def normal_tail(z: Tensor) -> Tensor:
    return torch.special.erfc(z / math.sqrt(2)) / 2


def crossing(tail: Callable[[Tensor], Tensor], level: float, high: Tensor) -> Tensor:
    """Where a falling function of [0, high] comes down to `level`, by bisection."""
    low = torch.zeros_like(high)
    for _ in range(36):
        middle = (low + high) / 2
        above = tail(middle) > level
        low, high = torch.where(above, middle, low), torch.where(above, high, middle)
    return high


@dataclass
class Noise:
    """For each test, the sum Σ test · weight · (y − p) as step × (Binomial − its mean).

    The binomial has the sum's variance and skewness. It is exact for rows of equal weight and
    prediction, and unlike a normal curve it holds for small groups and rare outcomes.
    """

    variance: Tensor
    step: Tensor
    chance: Tensor
    largest_step: float

    @classmethod
    def of(cls, rows: Predictions, families: list[Tests], largest_step: float = 1.0) -> "Noise":
        spread = rows.probs * (1 - rows.probs) * rows.mass**2
        terms = {2: spread, 3: spread * rows.mass * (1 - 2 * rows.probs), 4: spread * rows.mass**2}
        second, third, fourth = (
            torch.cat([family.sums(term, power) for family in families])
            for power, term in terms.items()
        )
        variance = second.clamp(min=1e-100)
        step = (fourth / variance).sqrt().clamp(min=1e-50)
        chance = ((1 - third / (step * variance)) / 2).clamp(_ROUNDING, 1 - _ROUNDING)
        return cls(variance, step, chance, largest_step)

    def __getitem__(self, index: Tensor) -> "Noise":
        return Noise(self.variance[index], self.step[index], self.chance[index], self.largest_step)

    @property
    def trials(self) -> Tensor:
        return self.variance / (self.step**2 * self.chance * (1 - self.chance))

    def tail(self, sums: Tensor) -> Tensor:
        """The chance of a sum at least this far from 0, on the same side."""
        size, trials = sums.abs(), self.trials
        q = torch.where(sums >= 0, self.chance, 1 - self.chance)
        # A binomial's tail is at most the normal tail of its signed deviance, one count earlier.
        rate = (q + (size / self.step - 1) / trials).clamp(0, 1)
        divergence = torch.xlogy(rate, rate / q) + torch.xlogy(1 - rate, (1 - rate) / (1 - q))
        binomial = normal_tail((rate - q).sign() * (2 * trials * divergence.clamp(min=0)).sqrt())
        # Bennett's inequality takes over beyond the reach of that binomial.
        ratio = size * self.largest_step / self.variance
        exponent = self.variance / self.largest_step**2 * ((1 + ratio) * ratio.log1p() - ratio)
        return torch.minimum(binomial, exponent.neg().exp())

    def tail_of_largest(self, size: Tensor) -> Tensor:
        """The chance that any sum reaches ±size, by Šidák's inequality."""
        each = (self.tail(size) + self.tail(-size)).clamp(max=1)
        return -torch.expm1(torch.log1p(-each).sum()) + 0.0

    def draw(self, draws: int, generator: np.random.Generator) -> np.ndarray:
        q, trials = self.chance.numpy(), self.trials.round().clamp(1, 2**53).numpy()
        counts = generator.binomial(trials.astype(np.int64), q, (draws, len(q)))
        return (counts - trials * q) * np.sqrt(self.variance.numpy() / (trials * q * (1 - q)))


@dataclass
class Simulation:
    """Rows pooled into cells, with the observed residuals and many simulated ones."""

    observed: Levels
    simulated: Levels

    @classmethod
    def of(
        cls,
        rows: Predictions,
        scores: Tensor,
        cells: Tensor,
        draws: int,
        generator: np.random.Generator,
    ) -> "Simulation":
        family = Tests(list(range(int(cells.max()) + 1)), cells)
        mass = family.sums(rows.mass)
        used = mass > 0
        means = (family.sums(rows.mass * scores)[used] / mass[used]).clamp(0, 1).cummax(0).values
        values, weights = means.numpy(), mass[used].numpy()
        return cls(
            Levels(values, weights, family.sums(rows.residuals)[used].numpy()),
            Levels(values, weights, Noise.of(rows, [family])[used].draw(draws, generator)),
        )


def quantile_cells(levels: Levels, count: int) -> np.ndarray:
    """The upper edges of at most `count` cells of about equal weight. No level is split."""
    if len(levels.values) <= count:
        return levels.values
    below = np.cumsum(levels.mass)
    last = np.searchsorted(below, below[-1] * np.arange(1, count) / count)
    return np.unique(np.append(levels.values[last], levels.values[-1]))


def rank_among(observed: float, draws: np.ndarray, level: float) -> tuple[float, float]:
    """The Monte Carlo p-value, and the value beyond which it is at most `level`."""
    reached = np.count_nonzero(draws >= observed * (1 - 1e-9) - _ROUNDING)
    allowed = math.floor(level * (len(draws) + 1) + 1e-9)
    return (1 + reached) / (1 + len(draws)), max(float(np.sort(draws)[-allowed]), 0.0)
