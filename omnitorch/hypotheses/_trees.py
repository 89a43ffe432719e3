"""Sums of shallow trees, grown by gradient boosting on the oracle's weighted cross-entropy."""

import torch
from torch import Tensor

from omnitorch._core import ALONE, Ranks, check_count
from omnitorch._oracles import Oracle, TreeOracle
from omnitorch.hypotheses._base import HypothesisClass
from omnitorch.losses import LossClass


class Trees(HypothesisClass):
    """Sums of shallow trees on the features and the base model's logit.

    They suit outcomes that change abruptly inside a region of several features. The oracle is
    greedy, so like a network's it is a heuristic.

    Args:
        count: The trees in one oracle call.
        depth: The levels of each tree, at most 8.
    """

    _sees_logit = True

    def __init__(self, *, count: int = 24, depth: int = 4) -> None:
        self.count, self.depth = check_count("count", count), check_count("depth", depth)
        if depth > 8:
            raise ValueError(f"depth must be at most 8, got {depth}")

    def _oracle(
        self,
        features: Tensor,
        *,
        generator: torch.Generator,
        losses: LossClass | None = None,
        copies: int = 1,
        ranks: Ranks = ALONE,
        sharp: bool = False,
    ) -> Oracle:
        return TreeOracle(features, self.count, self.depth, losses, sharp, ranks)
