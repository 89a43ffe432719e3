"""Multiplicative weights as an online weak agnostic learner for a finite class (Algorithm 4)."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from omnitorch._core import check_count, checks
from omnitorch._game import (
    SeenThresholds,
    WeakLearner,
    check_horizon,
    drawn_shares,
    online_basis,
    read_features,
    read_labels,
)
from omnitorch.paper._hedge import Hedge
from omnitorch.typing import ArrayLike, Losses


class MultiplicativeWeights(WeakLearner, tag="multiplicative_weights"):
    """Plays a weighted mean of a finite class, whose values are the columns of the features.

    Its regret over T single rows is of the order of √(T ln K) for K functions.

    Args:
        losses: A loss class. The columns are then scores in [0, 1], and the class is every basis
            function of every column. Otherwise they are the class's values, in [−1, 1].
        signed: Whether the class holds each function's negation too, as omniprediction needs.
        horizon: The number of rounds, for the paper's fixed step size. By default it is unknown.
        thresholds: As in `omnitorch.OnlineOmnipredictor`.

    Raises:
        ValueError: ``horizon`` is not a positive whole number, or ``thresholds`` does not suit
            ``losses``.

    Example:
        >>> learner = MultiplicativeWeights()
        >>> for _ in range(50):
        ...     learner.update([[1.0, 0.0], [0.0, 1.0]], [-1.0, 0.0])
        >>> learner([[1.0, 0.0]]).round()
        tensor([-1.])
    """

    def __init__(
        self,
        *,
        losses: Losses | None = None,
        signed: bool = True,
        horizon: int | None = None,
        thresholds: ArrayLike | None = None,
    ) -> None:
        super().__init__()
        self.basis, self.signed = online_basis(losses, thresholds), bool(signed)
        self.horizon = check_horizon(horizon)
        self._width: int | None = None
        self._hedge: Hedge | None = None

    def forward(self, features: ArrayLike) -> Tensor:
        values = self._values(read_features(features, self._width))
        return (values @ self._coefficients(values.shape[1])).clamp(-1, 1).float()

    def sample(self, features: ArrayLike, generator: torch.Generator, draws: int = 1) -> Tensor:
        values = self._values(read_features(features, self._width))
        chances = self._hedge_for(values.shape[1]).chances()
        shares = drawn_shares(chances, check_count("draws", draws), generator)
        return (values @ self._net(shares)).clamp(-1, 1).float()

    def update(self, features: ArrayLike, labels: ArrayLike) -> None:
        matrix = read_features(features, self._width)
        column, values = read_labels(labels, matrix), self._values(matrix)
        if isinstance(self.basis, SeenThresholds):
            growth, hedge = self.basis.grown(matrix), self._hedge_for(values.shape[1])
            hedge.totals = hedge.totals.clone()
            for totals in hedge.totals.chunk(1 + self.signed):
                growth.inherit(totals)
            self.basis, self._hedge = growth.basis, hedge
            values = self._values(matrix)
        self._reward(column @ values)
        self._width = matrix.shape[1]

    def _coefficients(self, size: int) -> Tensor:
        """The weight of each function in q, net of its negation's."""
        return self._net(self._hedge_for(size).chances())

    def _reward(self, payoffs: Tensor) -> None:
        self._hedge = self._hedge_for(len(payoffs))
        self._hedge.update(torch.cat([payoffs, -payoffs]) if self.signed else payoffs)

    def _values(self, matrix: Tensor) -> Tensor:
        if not matrix.shape[1]:
            raise ValueError("the hypothesis class is empty: its features have no columns")
        if self.basis is not None:
            return self.basis(matrix).double()
        return checks.within(matrix, "the values of a finite class", -1, 1).double()

    def _hedge_for(self, size: int) -> Hedge:
        experts = size * (1 + self.signed)
        return self._hedge or Hedge(torch.zeros(experts, dtype=torch.float64), self.horizon)

    def _net(self, chances: Tensor) -> Tensor:
        return torch.sub(*chances.chunk(2)) if self.signed else chances

    def _learnt(self) -> dict[str, Any]:
        return {
            "basis": self.basis,
            "signed": self.signed,
            "horizon": self.horizon,
            "width": self._width,
            "hedge": self._hedge and vars(self._hedge),
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        learner = cls(signed=state["signed"], horizon=state["horizon"])
        learner.basis, learner._width = state["basis"], state["width"]
        learner._hedge = state["hedge"] and Hedge(**state["hedge"])
        return learner
