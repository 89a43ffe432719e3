"""APCAL's side of the anchored game, in full-batch rounds on held-out values."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy

from omnitorch._core import Ranks
from omnitorch._data import Rows
from omnitorch._fit.weak_learners import FoldLearner
from omnitorch._game import APCAL, logit_grid
from omnitorch._oracles import thinned
from omnitorch.functional import proper_calibration_error

_LEAST_WEIGHT = 1e-3
"""A weak learner's weight stays above this, so that it can recover and can be divided by."""
_THRESHOLDS = 16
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
        rows: Rows,
        anchor: Tensor,
        learners: Sequence[FoldLearner],
        held_out: Tensor,
        thresholds: Tensor,
        ranks: Ranks,
    ) -> None:
        self.rows, self.anchor, self.held_out, self.ranks = rows, anchor, held_out, ranks
        self.learners = list(learners)
        self.effective_rows = float(ranks.sum(rows.weights.sum()))
        self.tests = torch.cat([torch.ones_like(anchor)[:, None], rows.view.groups], dim=1)
        count, groups = len(learners), rows.view.groups.shape[1]
        self.apcal = APCAL(
            logit_grid(), anchor=1.0, learners=count, tests=1 + groups, thresholds=thresholds
        )
        # On a small table a weight earned by chance costs more, so the allowance for noise doubles.
        self._caution = 1 + 1000 / (1000 + self.effective_rows)
        # A standard normal prior on a group's shift in logits keeps a tiny group's finite.
        self._ridge = torch.tensor([1e-6] * (count + 1) + [1.0] * groups, dtype=torch.float64)

    @staticmethod
    def place_thresholds(logits: Tensor) -> Tensor:
        """The grid points at even quantiles of the predictions."""
        levels = torch.linspace(0, 1, _THRESHOLDS + 1, dtype=torch.float32)[1:-1]
        quantiles, grid = thinned(logits).cpu().sigmoid().quantile(levels), logit_grid()
        return grid[torch.bucketize(quantiles, grid[:-1]).unique()]

    def weight_of(self, learner: FoldLearner) -> float:
        return float(self.apcal.weights().weak[self._place_of(learner)])

    def revive(self, learner: FoldLearner) -> None:
        """Give a learner that has lost its weight a fresh start, for its next atom."""
        place = self._place_of(learner)
        if math.exp(self.apcal.exponents[place]) < 2 * _LEAST_WEIGHT:
            self.apcal.exponents = self.apcal.exponents.index_fill(0, torch.tensor(place), 0.0)

    def fold_predictions(self) -> Tensor:
        """(folds, N): the prediction for every row, with the weak learners of each fold."""
        weights = self.apcal.weights()
        scores = self.anchor + self.tests @ weights.tests.to(self.anchor)
        for learner, weight in zip(self.learners, weights.weak.tolist(), strict=True):
            scores = scores + weight * learner.values
        return self.respond(scores)

    def scores(self) -> Tensor:
        return self.apcal.scores(self.apcal.weights(), self.anchor, self._functions())

    def _functions(self) -> Tensor:
        """(N, learners + tests), in the order of APCAL's exponents."""
        played = [(learner.values * self.held_out).sum(0)[:, None] for learner in self.learners]
        return torch.cat([*played, self.tests], dim=1)

    def _place_of(self, learner: FoldLearner) -> int:
        return [own is learner for own in self.learners].index(True)

    def respond(self, scores: Tensor) -> Tensor:
        return self.apcal.remap(self.apcal.weights()).to(scores.device)(scores)

    def play(self, rounds: int) -> None:
        """Play until the weights are still, for at most this many rounds."""
        functions, constant = self._functions(), len(self.learners)
        size = functions.shape[1]
        for index in range(rounds):
            preds = self.respond(self.apcal.scores(self.apcal.weights(), self.anchor, functions))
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

    def total_loss(self) -> float:
        """The held-out log-loss, summed over the effective rows."""
        rows, preds = self.rows, self.respond(self.scores())
        losses = binary_cross_entropy(preds, rows.target, rows.weights, reduction="none")
        return float(self.ranks.sum(losses.cpu().double().sum()))

    def calibration_error(self) -> float:
        """The randomized predictor's proper calibration error, from its mass on each grid point."""
        scores, grid = self.scores().cpu(), self.apcal.grid
        lower, upper, chance = self.apcal.remap(self.apcal.weights()).crossing(scores)
        target, weights = self.rows.target.cpu().long(), self.rows.weights.cpu().double()
        cells = torch.bucketize(torch.stack([lower, upper]), grid) + len(grid) * target
        shares = torch.stack([1 - chance, chance]) * weights
        masses = self.ranks.sum(cells.flatten().bincount(shares.flatten(), 2 * len(grid)))
        labels = torch.arange(2).repeat_interleave(len(grid))
        return float(proper_calibration_error(grid.repeat(2), labels, weights=masses))
