"""How large an error would be by chance alone.

With weights or ids there are two accounts of the noise, and an error must be beyond both. That of
the `Null` holds for small groups and rare outcomes. That of the residuals' own spread holds however
the weights were chosen, and whatever the rows with one id have in common.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor

from omnitorch._audit.null import Null
from omnitorch._measures import Tests

_BISECTIONS = 36
_TINY = 1e-100
_ROUNDING = 1e-12


def normal_tail(z: Tensor) -> Tensor:
    return torch.special.erfc(z / math.sqrt(2)) / 2


def crossing(tail: Callable[[Tensor], Tensor], level: float, high: Tensor) -> Tensor:
    """Where a falling function of [0, high] comes down to `level`, by bisection."""
    low = torch.zeros_like(high)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        above = tail(middle) > level
        low, high = torch.where(above, middle, low), torch.where(above, high, middle)
    return high


def at_null(spread: Tensor, skew: Tensor | float, sums: Tensor) -> Tensor:
    """A sum that lacks some of its rare large terms lacks their squares too: put those back."""
    return spread + (-skew * sums).clamp(min=0)


@dataclass
class Noise:
    """For each test, the sum Σ test · weight · (y − p) as step × (Binomial − its mean).

    The binomial has the sum's variance and skewness. It is exact for rows of equal weight and
    prediction, and unlike a normal curve it holds for small groups and rare outcomes.
    """

    variance: Tensor
    step: Tensor
    chance: Tensor
    largest_step: Tensor
    spread: Tensor
    """The sum of the units' squared terms, or nearly 0 where the null is exact."""
    skews: Tensor
    """(tests, 2): the size and sign of rare large terms, in all rows and in the test's own."""

    @classmethod
    def independent(cls, null: Null, families: list[Tests], largest_test: float = 1.0) -> "Noise":
        """As if no two rows shared an id."""
        each, steps = null.variances, null.steps
        terms = {2: each, 3: each * steps * (1 - 2 * null.chances), 4: each * steps**2}
        second, third, fourth = (
            torch.cat([family.sums(term, power) for family in families])
            for power, term in terms.items()
        )
        variance = second.clamp(min=_TINY)
        step = (fourth / variance).sqrt().clamp(min=math.sqrt(_TINY))
        chance = ((1 - third / (step * variance)) / 2).clamp(_ROUNDING, 1 - _ROUNDING)
        largest = torch.full_like(step, largest_test * float(steps.max()))
        return cls(
            variance,
            step,
            chance,
            largest,
            torch.full_like(step, _TINY),
            step.new_zeros(len(step), 2),
        )

    @classmethod
    def of(cls, null: Null, families: list[Tests], largest_test: float = 1.0) -> "Noise":
        def powers(amounts: Tensor, power: int = 2) -> Tensor:
            return torch.cat([null.units.powers(family, amounts, power) for family in families])

        noise = cls.independent(null, families, largest_test)
        if null.correlation:
            # Rows that move together are fewer trials, each with a longer step.
            together = powers(null.variances.sqrt()) / noise.variance
            factor = (1 + null.correlation * (together - 1)).clamp(min=1)
            grown = ("variance", "step", "largest_step")
            noise = replace(noise, **{name: getattr(noise, name) * factor for name in grown})
        if null.modelled:
            # A test's sign is that of its terms' skew too.
            second, third = (
                torch.cat([family.sums(null.variances, power) for family in families])
                for power in (2, 3)
            )
            noise = noise.with_spread(powers(null.rows.residuals))
            usual = null.skew * third / second.clamp(min=_TINY)
            own = powers(null.rows.residuals, 3) / noise.spread
            noise = replace(noise, skews=torch.stack([usual, own], dim=1))
        return noise

    def with_spread(self, squares: Tensor) -> "Noise":
        return replace(self, spread=squares.clamp(min=_TINY))

    @classmethod
    def joined(cls, parts: list["Noise"]) -> "Noise":
        return cls(*(torch.cat([getattr(part, own.name) for part in parts]) for own in fields(cls)))

    def __getitem__(self, index: Tensor) -> "Noise":
        return Noise(*(getattr(self, own.name)[index] for own in fields(self)))

    @property
    def deviation(self) -> Tensor:
        return torch.maximum(self.variance, self.spread).sqrt()

    @property
    def reach(self) -> Tensor:
        """A sum that is beyond noise at any level."""
        return 12 * (self.deviation + 4 * self.largest_step + 12 * self.skews.abs().amax(1))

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
        modelled = torch.minimum(binomial, exponent.neg().exp())
        spread = at_null(self.spread, self.skews.T, sums).amax(0)
        return torch.maximum(modelled, normal_tail(size / spread.sqrt()))

    def tail_of_largest(self, size: Tensor) -> Tensor:
        """The chance that any sum reaches ±size, by Šidák's inequality."""
        each = (self.tail(size) + self.tail(-size)).clamp(max=1)
        return -torch.expm1(torch.log1p(-each).sum()) + 0.0

    def draw(self, draws: int, generator: np.random.Generator) -> np.ndarray:
        q, trials = self.chance.numpy(), self.trials.round().clamp(1, 2**53).numpy()
        counts = generator.binomial(trials.astype(np.int64), q, (draws, len(q)))
        return (counts - trials * q) * np.sqrt(self.variance.numpy() / (trials * q * (1 - q)))
