"""The bias of each group, and whether it is beyond noise."""

import numpy as np
import torch
from torch import Tensor

from omnitorch._audit.noise import Noise, crossing
from omnitorch._audit.null import Null
from omnitorch._audit.records import Group, rejects
from omnitorch._measures import Tests, residual_sums

_WORST_GROUPS = 20


def clearest_first(p_values: Tensor, sums: Tensor, noise: Noise) -> Tensor:
    """An order. Where the p-values underflow to 0, the number of standard errors decides."""
    return torch.from_numpy(np.lexsort((-sums.abs() / noise.deviation, p_values)))


def worst_groups(
    nulls: list[Null], families: list[Tests], level: float, tests: float | None = None
) -> tuple[list[Group], int]:
    """The groups with the clearest bias, each in its clearest output, and how many have rows.

    The p-values allow for so many one-sided `tests`: by default, those made here.
    """

    def inside(amounts: Tensor) -> Tensor:
        return torch.cat([family.sums(amounts, absolute=True) for family in families])

    mass, ones = inside(nulls[0].rows.mass), torch.ones_like(nulls[0].rows.mass)
    counts = torch.cat([family.nonzero().sums(ones) for family in families])
    tested = int(mass.count_nonzero())
    tests = tests or 2 * len(nulls) * max(tested, 1)
    names, each = zip(*(residual_sums(null.rows, families) for null in nulls), strict=True)
    sums, noise = torch.cat(each), Noise.joined([Noise.of(null, families) for null in nulls])
    tails = noise.tail(sums)
    order = clearest_first(tails, sums, noise)
    order = order[mass[order % len(mass)] > 0]
    firsts = np.sort(np.unique((order % len(mass)).numpy(), return_index=True)[1])
    worst = order[firsts[:_WORST_GROUPS]]
    side, shown = torch.where(sums[worst] >= 0, 1, -1), noise[worst]
    limits = crossing(lambda size: shown.tail(side * size), level / tests, shown.reach)
    rates = {
        output: [inside(own.mass * own.probs), inside(own.positives)]
        for output in set((worst // len(mass)).tolist())
        for own in [nulls[output].rows]
    }
    groups = []
    for place, limit in zip(worst.tolist(), limits, strict=True):
        output, index = divmod(place, len(mass))
        amounts = (*(own[index] for own in rates[output]), sums[place], limit)
        predicted, observed, bias, margin = (float(amount / mass[index]) for amount in amounts)
        p_value = min(tests * float(tails[place]), 1.0)
        size = str(names[0][index]), int(counts[index]), float(mass[index]) / nulls[0].total
        figures = predicted, observed, bias, margin, p_value
        groups.append(Group(*size, *figures, rejects(p_value, level), nulls[output].name))
    return groups, tested
