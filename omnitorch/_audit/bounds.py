"""Confidence bounds on the population from which the rows were drawn independently.

They rest on the normal limit of sums over rows, with an allowance for outcomes not yet seen.
"""

import math

import torch
from torch import Tensor

from omnitorch._audit.noise import crossing, normal_tail
from omnitorch._measures import Predictions, Tests


def margin(terms: Tensor, total: float, level: float, walks: int, sums: float) -> float:
    """A margin for Σ ±terms / total that holds at once for several choices of the signs.

    `sums` counts fixed choices, each two-sided. `walks` counts families of all thresholds of a
    score, for which the sum is 2 W(t) − W(1) with W a Brownian motion. By reflection, that passes
    z with probability 2 z φ(z) + 2 (1 − Φ(z)) in each direction.
    """

    def failure(z: Tensor) -> Tensor:
        density = torch.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
        return 4 * walks * (z * density + normal_tail(z)) + 2 * sums * normal_tail(z)

    z = float(crossing(failure, level, torch.tensor(40.0, dtype=torch.float64)))
    # The sample's variance misses rare large residuals, so z² rows of residual 1 are added.
    return z * math.sqrt(float(terms @ terms) + z**2) / total


def regret_bound(
    rows: Predictions,
    level: float,
    proper_error: float,
    families: list[Tests],
    competitors: int,
    hypothesis_error: float,
) -> tuple[float, str]:
    """The paper's bound, proper calibration error + multiaccuracy error, and what it covers."""
    total, bias = float(rows.mass.sum()), rows.residuals.sum()
    splits = [family.sums(rows.residuals)[family.indicators()] for family in families]
    inside = torch.cat([bias[None], *splits])
    groups = len(inside) - 1
    # A rule that acts one way in a group and another way outside it has |Δℓ| ≤ 2 on each side.
    by_group = 2 * float((inside.abs() + (bias - inside).abs()).max()) / total
    # Each of the two errors moves by at most twice the largest deviation of a ±1 test.
    slack = 4 * margin(rows.residuals, total, level, walks=1 + competitors, sums=groups)
    rivals = ["any constant action"]
    if groups:
        rivals.append("any rule that only asks whether a row is in one given group")
    if competitors:
        rivals.append("the best response to any given competitor")
    covers = f"for every loss with values in [-1, 1], against {', or '.join(rivals)}"
    return min(proper_error + max(by_group, hypothesis_error) + slack, 2.0), covers
