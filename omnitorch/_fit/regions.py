"""Tests for the declared losses of k classes: one set inside each best-response region.

A region is the rows for which one action is best. If the errors there are unbiased along that
action's costs, then the cost that the predictions promise is the real one. A correction moves some
rows to other regions, so it is repeated on its own result until nothing exceeds noise.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from omnitorch._core import Exclusive, Ranks, Stored

_MOST_SWEEPS = 10
_STEPS, _STEP_SIZE = 6, 0.5
_NOISE = 1.25  # standard errors, for a single test
_TOTAL_NOISE = 0.25
"""For the whole gap between real and promised cost, which is what a declared loss is owed."""
_RIDGE = 1.0
_LEAST_GAIN = 0.5  # in log-likelihood


class RegionShifts(Stored, tag="region_shifts"):
    """Adds ``shifts[a]`` to the log-probabilities of the rows whose best action is a.

    ``costs`` and ``shifts`` are (actions, k).
    """

    costs: Tensor
    shifts: Tensor

    def __init__(self, costs: Tensor, shifts: Tensor) -> None:
        super().__init__(costs=costs, shifts=shifts)

    def forward(self, probs: Tensor) -> Tensor:
        return _shifted(probs, self.shifts, _best_actions(self.costs, probs))


def _best_actions(costs: Tensor, probs: Tensor) -> Tensor:
    return (probs.T @ costs.T).argmin(1)


def _shifted(probs: Tensor, shifts: Tensor, actions: Tensor) -> Tensor:
    moved = probs * shifts.exp().index_select(0, actions).T
    return moved / moved.sum(0)


def fit_regions(
    tables: Sequence[Tensor], probs: Tensor, target: Tensor, weights: Tensor, ranks: Ranks
) -> list[RegionShifts]:
    """The corrections to apply in turn, from held-out (k, N) predictions and tables of costs."""

    def loss(preds: Tensor) -> float:
        return float(
            ranks.sum((Exclusive().losses_of(preds, target) * weights).cpu().double().sum())
        )

    found: list[RegionShifts] = []
    for _ in range(_MOST_SWEEPS):
        count = len(found)
        for table in tables:
            stage = _fit_stage(_in_units(table).to(probs), probs, target, weights, ranks)
            moved = stage(probs)
            if loss(moved) < loss(probs) - _LEAST_GAIN:
                found.append(stage)
                probs = moved
        if len(found) == count:
            break
    return found


def _in_units(costs: Tensor) -> Tensor:
    """With the same best responses, in [0, 1], where float32 can tell them apart."""
    costs = costs - costs.min()
    return costs / costs.max().clamp(min=1e-300)


def _fit_stage(
    costs: Tensor, probs: Tensor, target: Tensor, weights: Tensor, ranks: Ranks
) -> RegionShifts:
    """Proximal Newton steps on three kinds of test, each shrunk by its allowance for noise.

    A region has a test for each class and one along its action's costs, and all the regions share
    a last one along those costs.
    """
    actions, directions = _best_actions(costs, probs), costs - costs.mean(1, keepdim=True)
    own, (regions, classes) = directions.index_select(0, actions).T, costs.shape
    # The more tests there are of a kind, the further the largest of them goes by chance.
    errors = [math.sqrt(_NOISE**2 + 2 * math.log(n)) for n in [costs.numel()] * classes + [regions]]
    allowances = costs.new_tensor([*errors, _TOTAL_NOISE])
    tests, shifts = costs.new_zeros(regions, classes + 2), torch.zeros_like(costs)

    def by_test(of_classes: Tensor, along: Tensor) -> Tensor:
        values = torch.cat([of_classes, along.sum(0, keepdim=True)]) * weights
        sums = ranks.sum(values.new_zeros(classes + 1, regions).index_add_(1, actions, values)).T
        return torch.cat([sums, sums[:, -1:].sum().expand(regions, 1)], dim=1)

    for _ in range(_STEPS):
        preds = _shifted(probs, shifts, actions)
        payoffs = by_test(target - preds, (target - preds) * own)
        spreads = preds * (own - (preds * own).sum(0)).square()
        variances = by_test(preds * (1 - preds), spreads) + _RIDGE
        moved = tests + _STEP_SIZE * payoffs / variances
        shrink = _STEP_SIZE * allowances * variances.rsqrt()
        tests = tests + (moved - moved.clamp(-shrink, shrink) - tests).clamp(-1, 1)
        shifts = tests[:, :classes] + tests[:, classes:].sum(1, keepdim=True) * directions
    return RegionShifts(costs, shifts)
