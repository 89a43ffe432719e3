"""Simulated residuals in cells of the rows, and where an observed error ranks among theirs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from omnitorch._audit.noise import Noise, at_null
from omnitorch._audit.null import Null
from omnitorch._measures import Levels, Tests

_BUNDLES = 1024
_ROUNDING = 1e-12


@dataclass
class Simulation:
    """Rows pooled into cells, with the observed residuals and many simulated ones."""

    observed: Levels
    accounts: list[Levels]
    """Draws from the null and, with weights or ids, from a multiplier bootstrap."""

    @classmethod
    def of(
        cls, null: Null, scores: Tensor, cells: Tensor, draws: int, generator: np.random.Generator
    ) -> "Simulation":
        rows, family = null.rows, Tests(list(range(int(cells.max()) + 1)), cells)
        mass = family.sums(rows.mass)
        used = mass > 0

        def with_random_signs(amounts: Tensor) -> np.ndarray:
            # Bundles keep the cost linear in the rows. The first signs cancel any bias in them.
            signs = torch.from_numpy(generator.choice([-1.0, 1.0], null.units.count))
            bundles = null.units.bundled(_BUNDLES, generator)
            sums = bundles.table(cells, len(mass), amounts * signs[null.units.codes])[:, used]
            return generator.choice([-1.0, 1.0], (draws, bundles.count)) @ sums.numpy()

        accounts = [Noise.independent(null, [family])[used].draw(draws, generator)]
        if null.correlation:
            accounts[0] *= math.sqrt(1 - null.correlation)
            accounts[0] += with_random_signs((null.correlation * null.variances).sqrt())
        if null.modelled:
            terms = null.units.sums(rows.residuals)
            spread = terms @ terms
            growth = (at_null(spread, null.skew, terms.sum()) / spread).nan_to_num(1)
            accounts.append(with_random_signs(rows.residuals * growth.sqrt()))
        means = (family.sums(rows.mass * scores)[used] / mass[used]).clamp(0, 1).cummax(0).values
        observed = Levels(
            means.numpy(), mass[used].numpy(), family.sums(rows.residuals)[used].numpy()
        )
        return cls(observed, [replace(observed, residuals=drawn) for drawn in accounts])

    def draws(self, statistic: Callable[[Levels], np.ndarray]) -> np.ndarray:
        """The statistic's simulated values in increasing order, each the larger account's."""
        return np.max([np.sort(statistic(account)) for account in self.accounts], axis=0)

    def band(self, measure: Callable[[np.ndarray], np.ndarray], level: float) -> np.ndarray:
        """(2, ...): the range in which noise keeps each entry of a function of the residuals."""
        ends = [level / 2, 1 - level / 2]
        each = np.stack([np.quantile(measure(one.residuals), ends, 0) for one in self.accounts])
        return np.stack([each[:, 0].min(0), each[:, 1].max(0)])


def quantile_cells(levels: Levels, count: int) -> np.ndarray:
    """The upper edges of at most `count` cells. No level is split.

    Half of the cells follow the weight and half the variance, which for one class of many lies in
    a few rows.
    """
    if len(levels.values) <= count:
        return levels.values
    variance = levels.mass * levels.values * (1 - levels.values)
    below = np.cumsum(levels.mass / levels.total + variance / variance.sum())
    last = np.searchsorted(below, below[-1] * np.arange(1, count) / count)
    return np.unique(np.append(levels.values[last], levels.values[-1]))


def rank_among(observed: float, draws: np.ndarray, level: float) -> tuple[float, float]:
    """The Monte Carlo p-value, and the value beyond which it is at most `level`."""
    reached = np.count_nonzero(draws >= observed * (1 - 1e-9) - _ROUNDING)
    allowed = math.floor(level * (len(draws) + 1) + 1e-9)
    return (1 + reached) / (1 + len(draws)), max(float(np.sort(draws)[-allowed]), 0.0)
