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
    """Of the constant and the groups."""


def final_weights(forecaster: HeldOutAPCAL) -> FinalWeights:
    """Every rank must call this."""
    ranks, held_out, probs = forecaster.ranks, forecaster.held_out, forecaster.predictions()
    learners = [own for own in forecaster.learners if forecaster.has_weight(own)]
    count, variances = len(learners), forecaster.rows.weights * probs * (1 - probs)
    played = [forecaster.played(own) for own in learners]
    functions = torch.cat([torch.stack([*played, forecaster.anchor]), forecaster.tests.T])
    curvature = ranks.sum(((functions * variances) @ functions.T).cpu().double())
    curvature += torch.diag(_RIDGE + 1e-5 * curvature.diagonal())
    weak = torch.tensor([*map(forecaster.weight_of, learners), 1.0], dtype=torch.float64)
    weights = torch.cat([weak, forecaster.apcal.weights().tests])
    noise = torch.zeros_like(weights)
    for place, learner in enumerate(learners):
        if not learner.tuned_on_all_rows:
            noise[place] = float(variances @ _removed_noise(learner, held_out))
    # Together they must leave the curvature positive.
    share = min(_MOST_NOISE, 0.8 / max(count, 1))
    noise = ranks.sum(noise).minimum(share / curvature.inverse().diagonal())
    change = torch.linalg.solve(curvature - noise.diag(), noise * weights)
    # A wider score would also move the mean prediction towards 1/2.
    widening = (change * weights)[:count].to(functions) @ functions[:count].square()
    drift = ranks.sum((variances @ (widening * (0.5 - probs))).cpu().double())
    change[count + 1] -= drift / curvature[count + 1, count + 1]
    *own, anchor = (weights + change)[: count + 1].tolist()
    named = {learner.name: weight for learner, weight in zip(learners, own, strict=True)}
    return FinalWeights(anchor, named, (weights + change)[count + 1 :])


def _removed_noise(learner: FoldLearner, held_out: Tensor) -> Tensor:
    """For each row, how much less the copies' mean varies than one copy does."""
    folds, trained = len(held_out), ~held_out
    means = (learner.values * trained).sum(0) / (folds - 1)
    variance = ((learner.values - means).square() * trained).sum(0) / (folds - 2)
    return (1 - 1 / folds) * variance
