"""Sums of shallow trees, grown by gradient boosting on the oracle's weighted cross-entropy."""

import torch
from torch import Tensor

from omnitorch._core import ALONE, Ranks, check_count
from omnitorch._oracles import Oracle, TreeOracle
from omnitorch.hypotheses._base import HypothesisClass
from omnitorch.losses import LossClass


class Trees(HypothesisClass):
    """Sums of trees on the features, on contrasts between them, and on the base model's logit.

    They suit outcomes that change abruptly inside a region of several features. The oracle is
    greedy, so like a network's it is a heuristic.

    Args:
        count: The most trees in one oracle call. By default `fit` adds trees while they help on
            held-out rows, and other learners take 32.
        depth: The levels of each tree, at most 8. By default 7 in `fit`, and else 4.
    """

    _sees_logit, _most_levels = True, None

    def __init__(self, *, count: int | None = None, depth: int | None = None) -> None:
        self.count = None if count is None else check_count("count", count)
        self.depth = None if depth is None else check_count("depth", depth)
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
        return TreeOracle(features, self.count, self.depth, losses, sharp, ranks, seed)
