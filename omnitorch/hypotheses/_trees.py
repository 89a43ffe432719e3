"""Sums of shallow trees, grown by gradient boosting on the oracle's weighted cross-entropy."""

import torch
from torch import Tensor

from omnitorch._core import ALONE, Ranks
from omnitorch._oracles import Oracle, TreeOracle
from omnitorch.hypotheses._base import HypothesisClass, if_given, size_or_usual
from omnitorch.losses import LossClass


class Trees(HypothesisClass):
    """Sums of trees on the features, on contrasts between them, and on the base model's logit.

    They suit outcomes that change abruptly inside a region of several features. The search is
    greedy, so like a network's it is a heuristic.

    Args:
        count: The most trees in one epoch. By default `fit` adds trees while they help on
            held-out rows, and other learners take 32.
        depth: The levels of each tree, at most 8. By default 7 in `fit`, or 5 for 16 or more
            classes or labels, and 4 in other learners.

    Raises:
        ValueError: A size is not a positive whole number, or the depth is above 8.
    """

    _sees_logit, _most_levels = True, None

    def __init__(self, *, count: int | None = None, depth: int | None = None) -> None:
        self.count = size_or_usual("count", count, TreeOracle.PLAIN_COUNT)
        self.depth = size_or_usual("depth", depth, TreeOracle.PLAIN_DEPTH)
        if depth is not None and depth > 8:
            raise ValueError(f"depth must be at most 8, got {depth}")

    def _oracle(
        self,
        features: Tensor,
        *,
        generator: torch.Generator,
        losses: LossClass | None = None,
        copies: int = 1,
        outputs: int = 1,
        ranks: Ranks = ALONE,
        sharp: bool = False,
    ) -> Oracle:
        seed = int(torch.randint(2**62, (), generator=generator))
        count, depth = if_given(self.count), if_given(self.depth)
        return TreeOracle(features, count, depth, losses, sharp, ranks, seed)
