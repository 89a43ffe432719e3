"""APCAL's side of the anchored game, in full-batch rounds on held-out values."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy

from omnitorch._core import Ranks
from omnitorch._fit.groundwork import Groundwork
from omnitorch._fit.weak_learners import FoldLearner
from omnitorch._game import APCAL
from omnitorch._oracles import thinned
from omnitorch.functional import proper_calibration_error

_LEAST_WEIGHT = 1e-3
"""A weak learner's weight stays above this, so that it can recover and can be divided by."""
_THRESHOLDS = 16
_GRID_SPACING = 0.035  # in logits
_GRID_REACH = 9.0
"""How far beyond 0 and the base rate's logit the fit's own corrections may take a prediction."""
_GRID_ENDS = (-21.0, 16.0)  # float32 has nothing between the sigmoid of 17 and 1
# How many standard errors of a payoff are put down to noise.
_WEAK_NOISE = 0.75
_THRESHOLD_NOISE = 1.25


class HeldOutAPCAL:
    """Weighs the weak learners, the constant, the user's groups and the thresholds.

    A row's values come from the fits that did not see it, so a learner that has learnt noise earns
    no weight. The rounds revisit the same rows, and would chase their noise in turn; so a payoff
    counts only as far as it exceeds about a standard error.
    """

    def __init__(
        self,
        ground: Groundwork,
        oracles: Sequence[FoldLearner],
        thresholds: Tensor | None,
        ranks: Ranks,
    ) -> None:
        rows = self.rows = ground.rows
        self.anchor, self.held_out, self.ranks = ground.anchored, ground.held_out, ranks
        self.direct: list[FoldLearner] = list(ground.direct.learners)
        self.learners = [*self.direct, *oracles]
        self.effective_rows = float(ranks.sum(rows.weights.sum()))
        self.tests = torch.cat([torch.ones_like(self.anchor)[:, None], rows.view.groups], dim=1)
        count, groups = len(self.learners), rows.view.groups.shape[1]
        grid = ranks.first(lambda: _grid_for(ground))
        if thresholds is None:
            logits = self.anchor + self.played(ground.direct.curves)
            thresholds = ranks.first(lambda: _place_thresholds(logits, grid))
        self.apcal = APCAL(
            grid, anchor=1.0, learners=count, tests=1 + groups, thresholds=thresholds
        )
        # On a small table a weight earned by chance costs more, so the allowance for noise doubles.
        self._caution = 1 + 1000 / (1000 + self.effective_rows)
        # A standard normal prior on a group's shift in logits keeps a tiny group's finite.
        self._ridge = torch.tensor([1e-6] * (count + 1) + [1.0] * groups, dtype=torch.float64)

    def state(self) -> dict[str, Any]:
        weak, others = self.apcal.exponents.tensor_split([len(self.learners)])
        named = {own.name: value for own, value in zip(self.learners, weak.tolist(), strict=True)}
        return {"thresholds": self.apcal.thresholds, "weak": named, "exponents": others}

    def restore(self, state: dict[str, Any]) -> None:
        """A learner that the state does not know starts without weight."""
        weak = [state["weak"].get(own.name, math.log(_LEAST_WEIGHT)) for own in self.learners]
        exponents = torch.cat([torch.tensor(weak, dtype=torch.float64), state["exponents"].cpu()])
        if exponents.shape != self.apcal.exponents.shape:
            raise ValueError("the saved game was played with other groups than these")
        self.apcal.exponents = exponents

    def weight_of(self, learner: FoldLearner) -> float:
        return float(self.apcal.weights().weak[self._place_of(learner)])

    def has_weight(self, learner: FoldLearner) -> bool:
        return self.weight_of(learner) >= 2 * _LEAST_WEIGHT

    def revive(self, learner: FoldLearner) -> None:
        """Give a learner that has lost its weight a fresh start, for its next atom."""
        if not self.has_weight(learner):
            place = torch.tensor(self._place_of(learner))
            self.apcal.exponents = self.apcal.exponents.index_fill(0, place, 0.0)

    def outlook(self, learner: FoldLearner) -> tuple[Tensor, float]:
        """Each fold's (folds, N) predictions as this learner sees them, and its weight.

        They leave out the other classes, which have learnt some of their training rows by heart.
        """
        scores = self.anchor + self.tests @ self.apcal.weights().tests.to(self.anchor)
        for own in (*self.direct, learner):
            scores = scores + self.weight_of(own) * own.values
        # Without the thresholds' small steps, which would cost a search for every row and fold.
        low, high = self.apcal.grid[[0, -1]].tolist()
        return scores.sigmoid().clamp(low, high), self.weight_of(learner)

    def predictions(self, without: Sequence[FoldLearner] = ()) -> Tensor:
        """(N,), each from the copies that did not train on its row."""
        functions = self._functions()
        functions[:, [self._place_of(learner) for learner in without]] = 0
        return self._respond(self._scores(functions))

    def _scores(self, functions: Tensor) -> Tensor:
        return self.apcal.scores(self.apcal.weights(), self.anchor, functions)

    def _respond(self, scores: Tensor) -> Tensor:
        return self.apcal.remap(self.apcal.weights()).to(scores.device)(scores)

    def _functions(self) -> Tensor:
        """(N, learners + tests), in the order of APCAL's exponents."""
        return torch.cat([torch.stack(list(map(self.played, self.learners))), self.tests.T]).T

    def played(self, learner: FoldLearner) -> Tensor:
        return (learner.values * self.held_out).sum(0)

    def _place_of(self, learner: FoldLearner) -> int:
        return [own.name for own in self.learners].index(learner.name)

    def play(self, rounds: int) -> None:
        """Play until the weights are still, for at most this many rounds."""
        functions, constant = self._functions(), len(self.learners)
        size = functions.shape[1]
        for index in range(rounds):
            preds = self._respond(self._scores(functions))
            residuals = self.rows.weights * (self.rows.target - preds)
            payoffs = self.ranks.sum(self.apcal.payoffs(preds, residuals, functions))
            if index % (1 + size // 32) == 0:  # with many groups this is the round's main cost
                variances = self.rows.weights * preds * (1 - preds)
                curvature = (functions.T * variances) @ functions
                curvature = self.ranks.sum(curvature.cpu().double()) + self._ridge.diag()
            # The constant's curvature is the variance of every threshold's payoff.
            variance = float(curvature[constant, constant])
            noise = self._caution * _THRESHOLD_NOISE * math.sqrt(variance)
            before = self.apcal.exponents
            moving = int(((payoffs[size:].abs() > noise) | (before[size:] != 0)).sum())
            step_sizes, shrink = torch.ones_like(payoffs), torch.zeros_like(payoffs)
            step_sizes[size:], shrink[size:] = 0.35 / (variance * max(moving, 1)), noise
            payoffs[:size] = self._precondition(payoffs[:size], curvature)
            self.apcal.update(payoffs, step_sizes, shrink=shrink)
            if (self.apcal.exponents - before).abs().max() < 1e-3:
                break

    def _precondition(self, payoffs: Tensor, curvature: Tensor) -> Tensor:
        """The change of exponents that makes a bounded Newton step of the weights.

        The functions overlap and differ in scale, so no single step size would suit them.
        """
        weights = self.apcal.weights()
        now, n = torch.cat([weights.weak, weights.tests]), len(self.learners)
        payoffs = payoffs - self._ridge * now
        payoffs[:n] -= self._caution * _WEAK_NOISE * curvature.diagonal()[:n].sqrt()
        free = (now > 1.01 * _LEAST_WEIGHT) | (payoffs > 0) | (torch.arange(len(now)) >= n)
        goal = now.clone()
        goal[free] += torch.linalg.solve(curvature[free][:, free], payoffs[free])
        weak = goal[:n].clamp(now[:n] / 8, now[:n] * 8).clamp(_LEAST_WEIGHT, 1e3)
        rest = payoffs[n:] - curvature[n:, :n] @ (weak - now[:n])
        step = torch.linalg.solve(curvature[n:, n:], rest)
        tests = now[n:] + step / step.abs().max().clamp(min=1)
        return torch.cat([weak.log(), (tests / 2).asinh()]) - self.apcal.exponents[: len(now)]

    def total_loss(self, without: Sequence[FoldLearner] = ()) -> float:
        """The held-out log-loss, summed over the effective rows."""
        rows, preds = self.rows, self.predictions(without)
        losses = binary_cross_entropy(preds, rows.target, rows.weights, reduction="none")
        return float(self.ranks.sum(losses.cpu().double().sum()))

    def calibration_error(self) -> float:
        """The randomized predictor's proper calibration error, from its mass on each grid point."""
        scores, grid = self._scores(self._functions()).cpu(), self.apcal.grid
        lower, upper, chance = self.apcal.remap(self.apcal.weights()).crossing(scores)
        target, weights = self.rows.target.cpu().long(), self.rows.weights.cpu().double()
        cells = torch.bucketize(torch.stack([lower, upper]), grid) + len(grid) * target
        shares = torch.stack([1 - chance, chance]) * weights
        masses = self.ranks.sum(cells.flatten().bincount(shares.flatten(), 2 * len(grid)))
        labels = torch.arange(2).repeat_interleave(len(grid))
        return float(proper_calibration_error(grid.repeat(2), labels, weights=masses))


def _grid_for(ground: Groundwork) -> Tensor:
    """Even in logits. It reaches further where the base model and the anchor both do."""
    center = ground.anchor.center
    both = torch.stack([ground.rows.view.logits, ground.anchored])
    low = min(min(center, 0) - _GRID_REACH, float(both.amax(0).min()) - 1)
    high = max(max(center, 0) + _GRID_REACH, float(both.amin(0).max()) + 1)
    low, high = max(low, _GRID_ENDS[0]), min(high, _GRID_ENDS[1])
    return torch.arange(low, high, _GRID_SPACING, dtype=torch.float64).sigmoid().float().unique()


def _place_thresholds(logits: Tensor, grid: Tensor) -> Tensor:
    """The grid points at even quantiles of the predictions."""
    levels = torch.linspace(0, 1, _THRESHOLDS + 1, dtype=torch.float32)[1:-1]
    quantiles = thinned(logits).cpu().sigmoid().quantile(levels)
    return grid[torch.bucketize(quantiles, grid[:-1]).unique()]
