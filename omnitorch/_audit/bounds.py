"""Confidence bounds on the population from which the rows were drawn independently.

They rest on the normal limit of sums over units, with an allowance for outcomes not yet seen.
"""

import math

import numpy as np
import torch
from torch import Tensor

from omnitorch._audit.noise import crossing, normal_tail
from omnitorch._audit.null import Null
from omnitorch._audit.paired import paired_bound
from omnitorch._measures import Levels, Tests
from omnitorch.typing import Task

_BUNDLES = 512
_MOST_PAIRED_GROUPS = 4096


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
    # The sample's variance misses rare large residuals, so z² of the largest size are added.
    largest = max(float(terms.abs().max()), 1.0)
    return z * math.sqrt(float(terms @ terms) + (z * largest) ** 2) / total


def regret_bound(
    null: Null,
    models: list[tuple[Tensor, Levels]],
    families: list[Tests],
    errors: tuple[float, float],
    level: float,
    generator: np.random.Generator,
) -> float:
    """The less of the paper's bound and the paired one, each at half of the level.

    `models` are the predictions and then the competitors. `errors` are the proper calibration error
    and the hypothesis OI error.
    """
    bound = _sum_of_errors(null, families, len(models) - 1, *errors, level / 2)
    if _count_groups(families) <= _MOST_PAIRED_GROUPS:
        bundles = null.units.bundled(_BUNDLES, generator)
        bound = min(bound, paired_bound(null, bundles, models, families, level / 2))
    return min(bound, 2.0)


def _sum_of_errors(
    null: Null,
    families: list[Tests],
    competitors: int,
    proper_error: float,
    hypothesis_error: float,
    level: float,
) -> float:
    """The paper's bound: proper calibration error + multiaccuracy error."""
    residuals, bias = null.rows.residuals, null.rows.residuals.sum()
    splits = [family.sums(residuals)[family.indicators()] for family in families]
    inside = torch.cat([bias[None], *splits])
    # A rule that acts one way in a group and another way outside it has |Δℓ| ≤ 2 on each side.
    by_group = 2 * float((inside.abs() + (bias - inside).abs()).max()) / null.total
    # Each of the two errors moves by at most twice the largest deviation of a ±1 test, and such a
    # test may give all the residuals of one id the same sign.
    terms = null.units.sums(residuals.abs())
    slack = 4 * margin(terms, null.total, level, walks=1 + competitors, sums=len(inside) - 1)
    return proper_error + max(by_group, hypothesis_error) + slack


def _count_groups(families: list[Tests]) -> int:
    return sum(int(family.indicators().sum()) for family in families)


def regret_covers(task: Task, families: list[Tests], competitors: bool, auditor: bool) -> str:
    rivals = ["any constant action"]
    if _count_groups(families):
        rivals.append("any rule that only asks whether a row is in one given group")
    if competitors:
        rivals.append("the best response to any given competitor")
    about = {"binary": "", "multiclass": " of one class against the rest"}.get(
        task, " of one label"
    )
    covers = f"for every loss{about} with values in [-1, 1], against {', or '.join(rivals)}"
    return covers + ("; it does not cover the auditor's class" if auditor else "")
