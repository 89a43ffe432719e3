"""APCAL's side of the anchored game, in full-batch rounds on held-out values."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import Ranks, by_output, thinned
from omnitorch._fit.curvature import Curvature
from omnitorch._fit.groundwork import Groundwork
from omnitorch._fit.weak_learners import FoldLearner
from omnitorch._game import APCAL

_LEAST_WEIGHT = 1e-3
"""A weak learner's weight stays above this, so that it can recover and can be divided by."""
_THRESHOLDS, _THRESHOLD_SAMPLE = 16, 4096
_CLASS_RIDGE = 100.0
"""Of a class's constant. The anchor has its bias already, and many free ones would fit noise."""
_GRID_SPACING = 0.035  # in logits
_GRID_REACH = 9.0
"""How far beyond 0 and the base rate's logit the fit's own corrections may take a prediction."""
_GRID_ENDS = (-21.0, 16.0)  # float32 has nothing between the sigmoid of 17 and 1
# How many standard errors of a payoff are put down to noise.
_WEAK_NOISE = 0.75
_THRESHOLD_NOISE = 1.25
_TOLERATED_RISE, _TOLERATED_SHARE = 5.0, 0.005
"""How far the loss may rise, in log-likelihood and as a share, as weights give up noise."""
_CUTBACK, _MOST_CUTBACKS = 0.4, 8
"""A step beyond that is cut back. Nearly certain rows have no curvature to warn of it."""


class HeldOutAPCAL:
    """Weighs the weak learners, the constant, the user's groups and the thresholds.

    A row's values come from the fits that did not see it, so a learner that has learnt noise earns
    no weight. The rounds revisit the same rows, and would chase their noise in turn; so a payoff
    counts only as far as it exceeds about a standard error.

    Each output has its own weights for the tests and the thresholds, and all share the weak
    learners'.
    """

    def __init__(
        self,
        ground: Groundwork,
        oracles: Sequence[FoldLearner],
        thresholds: Tensor | None,
        ranks: Ranks,
    ) -> None:
        rows = self.rows = ground.rows
        self.likelihood, self.target = ground.likelihood, ground.target
        self.anchor, self.held_out, self.ranks = ground.anchored, ground.held_out, ranks
        self._held_out_part = ground.held_out_part
        self.direct: list[FoldLearner] = list(ground.direct.learners)
        self.learners = [*self.direct, *oracles]
        self.effective_rows = float(ranks.sum(rows.weights.sum()))
        self.tests = torch.cat([torch.ones_like(rows.weights)[:, None], rows.view.groups], dim=1)
        outputs, groups = len(self.target), rows.view.groups.shape[1]
        grid = ranks.first(lambda: _grid_for(ground))
        if thresholds is None:
            curves = self.played(self.direct[0]) if ground.direct.curves else 0
            probs = self.likelihood.probs(self.anchor + curves)
            thresholds = ranks.first(lambda: _place_thresholds(probs, grid))
        self.apcal = APCAL(
            grid,
            anchor=1.0,
            learners=len(self.learners),
            tests=1 + groups,
            thresholds=thresholds,
            outputs=outputs,
        )
        # On a small table a weight earned by chance costs more, so the allowance for noise doubles.
        self._caution = 1 + 1000 / (1000 + self.effective_rows)
        # The more outputs there are, the further the largest of their payoffs goes by chance.
        self._threshold_noise = math.sqrt(_THRESHOLD_NOISE**2 + 2 * math.log(outputs))
        # A standard normal prior on a group's shift in logits keeps a tiny group's finite.
        self.test_ridge = torch.ones(1 + groups, dtype=torch.float64)
        self.test_ridge[0] = _constant_ridge(ground)

    def state(self) -> dict[str, Any]:
        weak, others = self.apcal.exponents.tensor_split([len(self.learners)], dim=1)
        names = [own.name for own in self.learners]
        return {
            "thresholds": self.apcal.thresholds,
            "weak": dict(zip(names, weak[0].tolist(), strict=True)),
            "exponents": others.flatten(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        """A learner that the state does not know starts without weight."""
        weak = [state["weak"].get(own.name, math.log(_LEAST_WEIGHT)) for own in self.learners]
        exponents = self.apcal.exponents.clone()
        others = exponents[:, len(weak) :]
        if state["exponents"].numel() != others.numel():
            raise ValueError("the saved game was played with other groups than these")
        exponents[:, : len(weak)] = exponents.new_tensor(weak)
        others.copy_(state["exponents"].view_as(others))
        self.apcal.exponents = exponents

    def weight_of(self, learner: FoldLearner) -> float:
        return float(self.apcal.weights().weak[0, self._place_of(learner)])

    def has_weight(self, learner: FoldLearner) -> bool:
        return self.weight_of(learner) >= 2 * _LEAST_WEIGHT

    def revive(self, learner: FoldLearner) -> None:
        """Give a learner that has lost its weight a fresh start, for its next atom."""
        if not self.has_weight(learner):
            place = torch.tensor(self._place_of(learner))
            self.apcal.exponents = self.apcal.exponents.index_fill(1, place, 0.0)

    def outlook(self, learner: FoldLearner) -> tuple[Tensor, float]:
        """Each fold's (folds, k, N) predictions as this learner sees them, and its weight.

        They leave out the other classes, which have learnt some of their training rows by heart.
        """
        scores = self._scores({}).repeat(len(self.held_out), 1, 1)
        for own in (*self.direct, learner):
            scores.add_(own.values, alpha=self.weight_of(own))
        # Without the thresholds' small steps, which would cost a search for every row and fold.
        return self._within_grid(scores), self.weight_of(learner)

    def predictions(self, without: Sequence[FoldLearner] = ()) -> Tensor:
        """(k, N), each from the copies that did not train on its row."""
        left_out = [self._place_of(learner) for learner in without]
        functions = {
            place: self.played(own)
            for place, own in enumerate(self.learners)
            if place not in left_out
        }
        return self._respond(self._scores(functions))

    def _scores(self, functions: dict[int, Tensor]) -> Tensor:
        """With the values of the learners at these places."""
        weights = self.apcal.weights()
        scores = torch.addmm(self.anchor, weights.tests.to(self.anchor), self.tests.T)
        for place, values in functions.items():
            scores.add_(values, alpha=float(weights.weak[0, place]))
        return scores

    def _within_grid(self, scores: Tensor) -> Tensor:
        return self.likelihood.probs(scores).clamp_(*self.apcal.grid[[0, -1]].tolist())

    def _respond(self, scores: Tensor) -> Tensor:
        """As the head does. An output whose thresholds have no weight needs no search."""
        probs, weights = self._within_grid(scores), self.apcal.weight_arrays()
        if bent := np.flatnonzero(weights.thresholds.any(1)).tolist():
            remap = self.apcal.remap(weights, bent).to(scores.device)
            probs[bent] = remap(self.likelihood.logits(scores)[bent])
        return self.likelihood.normalize(probs)

    def played(self, learner: FoldLearner) -> Tensor:
        return self._held_out_part(learner.values)

    def _place_of(self, learner: FoldLearner) -> int:
        return [own.name for own in self.learners].index(learner.name)

    def curvature(self, probs: Tensor, functions: list[Tensor], ridge: float) -> Curvature:
        weights, ridges = self.rows.weights, (ridge, self.test_ridge)
        return Curvature(self.likelihood, probs, weights, functions, self.tests, ridges, self.ranks)

    def play(self, rounds: int) -> None:
        """Play until the weights are still, for at most this many rounds."""
        functions, weights = list(map(self.played, self.learners)), self.rows.weights
        size = len(functions) + self.tests.shape[1]
        preds, least = self._outcome(functions)
        for index in range(rounds):
            residuals = weights * (self.target - preds)
            weak = torch.stack([(residuals * own).sum(1) for own in functions], dim=1)
            tested = torch.cat([weak, residuals @ self.tests], dim=1)
            payoffs = self.ranks.sum(self.apcal.payoffs(preds, residuals, tested))
            if index % (1 + size // 32) == 0:  # with many groups this is the round's main cost
                curvature = self.curvature(preds, functions, 1e-6)
            # The constant's curvature is the variance of every threshold's payoff.
            variance = curvature.own[:, :1, 0] / self.likelihood.coupling
            noise = self._caution * self._threshold_noise * variance.sqrt()
            before = self.apcal.exponents
            moving = ((payoffs[:, size:].abs() > noise) | (before[:, size:] != 0)).sum(1, True)
            step_sizes, shrink = torch.ones_like(payoffs), torch.zeros_like(payoffs)
            step_sizes[:, size:], shrink[:, size:] = 0.35 / (variance * moving.clamp(min=1)), noise
            payoffs[:, :size] = self._precondition(payoffs[:, :size], curvature)
            self.apcal.update(payoffs.numpy(), step_sizes.numpy(), shrink=shrink.numpy())
            if (self.apcal.exponents - before).abs().max() < 1e-3:
                break
            for _ in range(_MOST_CUTBACKS):
                preds, loss = self._outcome(functions)
                if loss <= least * (1 + _TOLERATED_SHARE) + _TOLERATED_RISE:
                    least = min(least, loss)
                    break
                self.apcal.exponents = before.lerp(self.apcal.exponents, _CUTBACK)
            else:
                self.apcal.exponents = before
                break

    def _outcome(self, functions: list[Tensor]) -> tuple[Tensor, float]:
        """The predictions at the present weights, and their loss."""
        preds = self._respond(self._scores(dict(enumerate(functions))))
        return preds, self.loss_of(preds)

    def _precondition(self, payoffs: Tensor, curvature: Curvature) -> Tensor:
        """The change of exponents that makes a bounded Newton step of the weights.

        The functions overlap and differ in scale, so no single step size would suit them.
        """
        weights = self.apcal.weights()
        now, (shared, own) = weights.weak[0], payoffs.tensor_split([len(self.learners)], dim=1)
        shared = shared.sum(0) - self._caution * _WEAK_NOISE * curvature.shared.diagonal().sqrt()
        own = own - self.test_ridge * weights.tests
        lowest, highest = (now / 8).clamp(min=_LEAST_WEIGHT), (now * 8).clamp(_LEAST_WEIGHT, 1e3)
        weak = now + curvature.bounded_step(shared, own, lowest - now, highest - now)
        step = curvature.test_step(own, weak - now)
        tests = weights.tests + step / step.abs().amax(1, keepdim=True).clamp(min=1)
        exponents = torch.cat([weak.log().expand(len(tests), -1), (tests / 2).asinh()], dim=1)
        return exponents - self.apcal.exponents[:, : exponents.shape[1]]

    def total_loss(self, without: Sequence[FoldLearner] = ()) -> float:
        """The held-out log-loss, summed over the effective rows, and over labels."""
        return self.loss_of(self.predictions(without))

    def loss_of(self, preds: Tensor) -> float:
        losses = self.likelihood.losses_of(preds, self.target)
        return float(self.ranks.sum((losses * self.rows.weights).cpu().double().sum()))

    def mean_loss(self, total: float) -> float:
        """For each row, and for each label."""
        return total / self.effective_rows / (1 if self.likelihood.exclusive else len(self.target))


def _constant_ridge(ground: Groundwork) -> float:
    """A binary outcome's constant is free. Others may be rare or absent, and are held back."""
    if ground.rows.task == "binary":
        return 1e-6
    return _CLASS_RIDGE if ground.likelihood.exclusive else 1.0


def _grid_for(ground: Groundwork) -> Tensor:
    """Even in logits. It reaches further where the base model and the anchor both do."""
    centers = torch.as_tensor(ground.anchor.center)
    given, anchored = by_output(ground.rows.view.logits), ground.likelihood.logits(ground.anchored)
    low = min(min(float(centers.min()), 0) - _GRID_REACH, float(given.maximum(anchored).min()) - 1)
    high = max(max(float(centers.max()), 0) + _GRID_REACH, float(given.minimum(anchored).max()) + 1)
    low, high = max(low, _GRID_ENDS[0]), min(high, _GRID_ENDS[1])
    return torch.arange(low, high, _GRID_SPACING, dtype=torch.float64).sigmoid().float().unique()


def _place_thresholds(probs: Tensor, grid: Tensor) -> Tensor:
    """The grid points at even quantiles of the predictions.

    Most predictions for several outputs are near 0, so there each counts as much as its variance.
    """
    levels = torch.linspace(0, 1, _THRESHOLDS + 1, dtype=torch.float32)[1:-1]
    sample = thinned(probs.flatten(), _THRESHOLD_SAMPLE * len(probs)).cpu().sort().values
    masses = (sample * (1 - sample) if len(probs) > 1 else torch.ones_like(sample)).cumsum(0)
    quantiles = sample[torch.searchsorted(masses, levels * masses[-1])]
    return grid[torch.bucketize(quantiles, grid[:-1]).unique()]
