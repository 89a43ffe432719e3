"""Tests for the declared losses of k classes: one set inside each best-response region.

A region is the rows for which one action is best. If the errors there are unbiased along that
action's costs, then the cost that the predictions promise is the real one.
"""

import math

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored

_STEP = 0.5
_NOISE = 1.25  # standard errors, for a single test


class RegionShifts(Stored, tag="region_shifts"):
    """Adds ``shifts[a]`` to the log-probabilities of the rows whose best action is a.

    ``costs`` and ``shifts`` are (actions, k).
    """

    costs: Tensor
    shifts: Tensor

    def __init__(self, costs: Tensor, shifts: Tensor) -> None:
        super().__init__(costs=costs, shifts=shifts)

    def forward(self, probs: Tensor) -> Tensor:
        moved = probs * self.shifts.exp().index_select(0, _best_actions(self.costs, probs)).T
        return moved / moved.sum(0)


def _best_actions(costs: Tensor, probs: Tensor) -> Tensor:
    return (probs.T @ costs.T).argmin(1)


class RegionTests:
    """For one table of costs.

    Attributes:
        weights: (actions, k + 1) on the CPU: of each class's test in a region, and then of the
            test along the action's costs.
    """

    def __init__(self, costs: Tensor) -> None:
        self.costs, centered = costs.float(), costs - costs.mean(1, keepdim=True)
        self._directions = (
            centered / centered.abs().amax(1, keepdim=True).clamp(min=1e-30)
        ).float()
        self.weights = torch.zeros(len(costs), costs.shape[1] + 1, dtype=torch.float32)

    def shifts(self) -> RegionShifts:
        classes, along = self.weights.to(self.costs.device).tensor_split([-1], dim=1)
        return RegionShifts(self.costs, classes + along * self._directions)

    def update(
        self, probs: Tensor, residuals: Tensor, weights: Tensor, caution: float, ranks: Ranks
    ) -> float:
        """Step on the payoffs that exceed noise, in the regions of these final (k, N) predictions.

        Returns:
            The largest change of a weight.
        """
        actions, directions = _best_actions(self.costs, probs), self._directions

        def by_region(values: Tensor) -> Tensor:
            return values.new_zeros(len(values), len(directions)).index_add_(1, actions, values).T

        own = directions.index_select(0, actions).T
        spreads = (probs * (own - (probs * own).sum(0)).square()).sum(0, keepdim=True)
        variances = by_region(torch.cat([probs * (1 - probs), spreads]) * weights)
        errors = by_region(residuals)
        payoffs = torch.cat([errors, (errors * directions).sum(1, keepdim=True)], dim=1)
        payoffs, variances = ranks.sum(torch.stack([payoffs, variances + 1])).cpu()
        # The more tests there are of a kind, the further the largest of them goes by chance.
        counts = [self.costs.numel()] * self.costs.shape[1] + [len(self.costs)]
        errors = torch.tensor([math.sqrt(_NOISE**2 + 2 * math.log(count)) for count in counts])
        before, moved = self.weights, self.weights + _STEP * payoffs / variances
        shrink = _STEP * caution * errors * variances.rsqrt()
        self.weights = before + (moved - moved.clamp(-shrink, shrink) - before).clamp(-1, 1)
        return float((self.weights - before).abs().max())
