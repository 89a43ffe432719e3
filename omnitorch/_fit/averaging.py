"""Weights for the mean of the folds' learners, from those that APCAL gave to single copies.

A held-out weight is shrunk for one copy's noise, most of which the mean of the copies does not
have. That noise shows in how far the copies that all trained on a row disagree about it. Taking it
out of the curvature is the usual correction for errors in the variables of a regression.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from omnitorch._fit.held_out_apcal import HeldOutAPCAL
from omnitorch._fit.weak_learners import FoldLearner

_MOST_NOISE = 0.2
"""The share of what is a learner's own that may be put down to noise."""
_RIDGE = 1e-3


class FinalWeights(NamedTuple):
    anchor: float
    learners: dict[str, float]
    """Only those that have earned a weight."""
    tests: Tensor
    """(k, 1 + groups), of the constant and the groups."""


def final_weights(forecaster: HeldOutAPCAL) -> FinalWeights:
    """Every rank must call this."""
    ranks, probs, likelihood = forecaster.ranks, forecaster.predictions(), forecaster.likelihood
    learners = [own for own in forecaster.learners if forecaster.has_weight(own)]
    played = [forecaster.played(own) for own in learners]
    curvature = forecaster.curvature(probs, [*played, forecaster.anchor], _RIDGE)
    weights = torch.tensor([*map(forecaster.weight_of, learners), 1.0], dtype=torch.float64)
    noise = torch.zeros_like(weights)
    for place, learner in enumerate(learners):
        if not learner.tuned_on_all_rows:
            noise[place] = _removed_noise(learner, forecaster, probs)
    # Together they must leave the curvature positive.
    share = min(_MOST_NOISE, 0.8 / max(len(learners), 1))
    noise = ranks.sum(noise).minimum(share / curvature.reduced.inverse().diagonal())
    change = torch.linalg.solve(curvature.reduced - noise.diag(), noise * weights)
    tests = forecaster.apcal.weights().tests
    # A wider score would also move the mean prediction towards the middle.
    drift = torch.zeros_like(tests[:, 0])
    for widening, values in zip(change * weights, played, strict=False):
        drift += widening * (likelihood.bend(probs, values) @ forecaster.rows.weights).cpu()
    tests = tests + curvature.test_step(torch.zeros_like(tests), change)
    tests[:, 0] -= ranks.sum(drift) / curvature.own[:, 0, 0]
    *own, anchor = (weights + change).tolist()
    named = {learner.name: weight for learner, weight in zip(learners, own, strict=True)}
    return FinalWeights(anchor, named, tests)


def _removed_noise(learner: FoldLearner, forecaster: HeldOutAPCAL, probs: Tensor) -> float:
    """How much less the copies' mean varies than one copy does, in units of the curvature."""
    folds, total = len(forecaster.held_out), 0.0
    means = (learner.values.sum(0) - forecaster.played(learner)) / (folds - 1)
    for values, held_out in zip(learner.values, forecaster.held_out, strict=True):
        apart = values - means
        squares = (forecaster.likelihood.change(probs, apart) * apart).sum(0)
        total += float(squares @ (forecaster.rows.weights * ~held_out))
    return (1 - 1 / folds) * total / (folds - 2)
