"""Hypothesis classes whose ERM oracle is exact."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from omnitorch import _checks
from omnitorch._ranks import ALONE, Ranks
from omnitorch._stored import Stored, tracing
from omnitorch.hypotheses._base import HypothesisClass, Oracle
from omnitorch.hypotheses._encoding import Encoded, Raw, as_matrix
from omnitorch.hypotheses._links import Affine, Linked, Search, best_signed, search_for
from omnitorch.losses import LossClass


class Picked(Stored, tag="picked"):
    """One column of the inputs for each copy."""

    columns: Tensor

    def __init__(self, columns: Tensor) -> None:
        super().__init__(columns=columns)

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.index_select(1, self.columns).T


class _ColumnOracle(Oracle):
    exact = True

    def __init__(self, features: Tensor, search: Search) -> None:
        if not features.shape[1]:
            raise ValueError("the hypothesis class is empty: its features have no columns")
        self.inputs, self._search = Encoded(Raw(), features), search

    def __call__(self, weights: Tensor) -> tuple[Stored, Tensor]:
        columns, link = self._search(weights)
        atom = Linked(Picked(columns), link)
        return atom, atom(self.inputs.features)


class Finite(HypothesisClass):
    """A finite class, searched exactly.

    Args:
        tests: A callable from the features to (N, K) values in [−1, 1], or a list of callables that
            give (N,) each. By default the features' own columns. Without ``losses=`` they are the
            tests that must come out unbiased. With it they are the hypotheses' scores, in [0, 1],
            and the tests are the loss class's basis functions of them.
    """

    def __init__(
        self, tests: Callable[[Any], Any] | Sequence[Callable[[Any], Any]] | None = None
    ) -> None:
        members = tests if isinstance(tests, list | tuple) else [tests]
        if tests is not None and not (members and all(map(callable, members))):
            raise TypeError("Finite takes a callable that gives the tests' values, or several")
        self.tests = tests

    def _read(self, features: Any) -> Tensor:
        name = "the values of Finite's tests"
        if self.tests is None:
            matrix = as_matrix(features, name)
        elif callable(self.tests):
            matrix = as_matrix(self.tests(features), name)
        else:
            matrix = torch.cat([as_matrix(test(features), name) for test in self.tests], dim=1)
        return matrix.float() if tracing() else _checks.within(matrix, name, -1, 1).float()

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
        def plain(weights: Tensor) -> tuple[Tensor, Stored]:
            columns, signs = best_signed(ranks.sum(weights @ features))
            return columns, Affine(signs, torch.zeros_like(signs))

        if losses is None:
            return _ColumnOracle(features, plain)
        _checks.within(features, "with losses=, the scores of Finite's hypotheses", 0, 1)
        return _ColumnOracle(features, search_for(features, losses, ranks))


class Stumps(HypothesisClass):
    """Every threshold of every feature, searched exactly.

    A stump has two values, so every loss class gives the same tests up to a constant.
    """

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
        return _ColumnOracle(features, search_for(features, None, ranks))
