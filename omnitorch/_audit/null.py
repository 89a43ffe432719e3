"""The null hypothesis: in the population, each outcome is 1 as often as predicted."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from omnitorch._audit.units import Units
from omnitorch._measures import Predictions

_CLEAR = 3.0  # standard errors, beyond which the weights are taken to depend on the outcome


@dataclass(frozen=True)
class Null:
    """One output's rows. By chance alone, a row's residual is step × (Bernoulli(chance) − chance).

    Weights are sampling weights, scaled so that the largest is 1: a row is one outcome, whatever
    its weight.
    """

    rows: Predictions
    units: Units
    name: str | None = None
    """Of the class or label."""

    @cached_property
    def total(self) -> float:
        return float(self.rows.mass.sum())

    @cached_property
    def modelled(self) -> bool:
        """Whether the noise rests on estimates, so that the rows' own spread must agree with it."""
        return self.units.clustered or bool((self.rows.mass != 1).any())

    @cached_property
    def steps(self) -> Tensor:
        """The residual that a row would have with outcome 1, less that with outcome 0."""
        if_zero, if_one = self._weights_by_outcome
        return torch.lerp(if_one, if_zero, self.rows.probs)

    @cached_property
    def chances(self) -> Tensor:
        """Of outcome 1 among the sampled rows: a heavier outcome is one that was kept less."""
        return self.rows.probs * (self._weights_by_outcome[0] / self.steps)

    @cached_property
    def variances(self) -> Tensor:
        return self.steps**2 * self.chances * (1 - self.chances)

    @cached_property
    def correlation(self) -> float:
        """Between the outcomes of two rows with one id."""
        if not self.units.clustered:
            return 0.0
        residuals, spreads = self.rows.residuals, self.variances.sqrt()
        seen, most = (
            float(self.units.sums(own).square().sum() - own @ own) for own in (residuals, spreads)
        )
        # A sample that happens to lack rare outcomes has small residuals, however alike they are.
        shortfall = float(spreads @ spreads) / (float(residuals @ residuals) or math.inf)
        return min(max(seen * max(shortfall, 1) / most, 0), 1) if most > 0 else 1.0

    @cached_property
    def skew(self) -> float:
        """The size and the sign of the units' rare large residuals, or 0 if neither sign leads."""
        terms = self.units.sums(self.rows.residuals)
        return float(terms.square() @ terms) / (float(terms @ terms) or 1.0)

    @property
    def effective_rows(self) -> float:
        """How many independent rows of equal weight would tell a mean as well."""
        mass = self.rows.mass
        apart, together = float(mass @ mass), float(self.units.sums(mass).square().sum())
        return self.total**2 / (apart + self.correlation * (together - apart))

    @cached_property
    def weight_ratio(self) -> float:
        """How much heavier a row is with outcome 1 than with outcome 0."""
        return _weight_ratio(self.rows) if self.modelled else 1.0

    @cached_property
    def _weights_by_outcome(self) -> tuple[Tensor, Tensor]:
        mass, labels = self.rows.mass, self.rows.labels
        if (ratio := self.weight_ratio) == 1:
            return mass, mass
        return torch.where(labels, mass / ratio, mass), torch.where(labels, mass, mass * ratio)


def _weight_ratio(rows: Predictions) -> float:
    """How much heavier a row is with outcome 1 than the same row with outcome 0.

    Counted by |y − p|, the rows of either outcome have one distribution under the null. What
    difference remains in their mean log-weights is due to the outcome.
    """
    gaps, logs = (rows.labels.double() - rows.probs).abs(), rows.mass.log()
    means, variance = [], 0.0
    for shares in (gaps * rows.labels, gaps * ~rows.labels):
        if not shares.sum() > 0:
            return 1.0
        shares = shares / shares.sum()
        means.append(float(shares @ logs))
        variance += float(shares @ shares)
    # The spread is pooled over both outcomes, since a rare one may be seen only once.
    spread = float((logs - torch.where(rows.labels, means[0], means[1])).square().mean())
    difference = means[0] - means[1]
    return math.exp(difference) if difference**2 > _CLEAR**2 * variance * spread else 1.0
