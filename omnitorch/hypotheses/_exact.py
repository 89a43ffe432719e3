"""Hypothesis classes whose ERM oracle is exact."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from omnitorch._core import ALONE, Ranks, Stored, as_matrix, call_on_tensors, checks, tracing
from omnitorch._oracles import Affine, ColumnOracle, Oracle, best_signed, search_for
from omnitorch.hypotheses._base import HypothesisClass
from omnitorch.losses import LossClass
from omnitorch.typing import RowFunction


def _values(test: RowFunction, features: Any) -> Any:
    return call_on_tensors(test, features) if isinstance(features, Tensor) else test(features)


class Finite(HypothesisClass):
    """A finite class, searched exactly.

    Args:
        tests: A callable from the features to (N, K) values in [−1, 1], or a list of callables that
            give (N,) each. By default the features' own columns. Without ``losses=`` they are the
            probes that must come out unbiased. With it they are the hypotheses' scores, in [0, 1],
            and the probes are the loss class's basis functions of them.

    Raises:
        TypeError: ``tests`` is neither a callable nor a list of them.
    """

    def __init__(self, tests: RowFunction | Sequence[RowFunction] | None = None) -> None:
        members = tests if isinstance(tests, list | tuple) else [tests]
        if tests is not None and not (members and all(map(callable, members))):
            raise TypeError("Finite takes a callable that gives the tests' values, or several")
        self.tests = tests

    def _read(self, features: Any) -> Tensor:
        name = "the values of Finite's tests"
        if self.tests is None:
            matrix = as_matrix(features, name)
        elif callable(self.tests):
            matrix = as_matrix(_values(self.tests, features), name)
        else:
            matrix = torch.cat(
                [as_matrix(_values(test, features), name) for test in self.tests], dim=1
            )
        return matrix.float() if tracing() else checks.within(matrix, name, -1, 1).float()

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
        def plain(weights: Tensor) -> tuple[Tensor, Stored]:
            columns, signs = best_signed(ranks.sum(weights @ features))
            return columns, Affine(signs, torch.zeros_like(signs))

        if losses is None:
            return ColumnOracle(features, plain)
        checks.within(features, "with losses=, the scores of Finite's hypotheses", 0, 1)
        return ColumnOracle(features, search_for(features, losses, ranks))


class Stumps(HypothesisClass):
    """Every threshold of every feature, searched exactly.

    A stump has two values, so every loss class gives the same probes up to a constant.
    """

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
        return ColumnOracle(features, search_for(features, None, ranks))
