"""The signed weak learner, which closes a class under negation."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from omnitorch._game import WeakLearner, as_learner, read_labels
from omnitorch.paper._hedge import Hedge
from omnitorch.typing import ArrayLike


class Signed(WeakLearner, tag="signed_learner"):
    """A learner for ±C from two for C: α q⁺ − (1 − α) q⁻, where the second sees negated labels.

    Args:
        positive: A learner for C. It is copied.
        negative: Another. By default a second copy of the first.

    Raises:
        TypeError: A learner is no `WeakLearner`.
    """

    def __init__(self, positive: WeakLearner, negative: WeakLearner | None = None) -> None:
        super().__init__()
        self.positive = as_learner(positive)
        self.negative = as_learner(positive if negative is None else negative)
        self._hedge = Hedge(torch.zeros(2, dtype=torch.float64))

    def forward(self, features: ArrayLike) -> Tensor:
        return self._combine(self.positive(features), self.negative(features))

    def sample(self, features: ArrayLike, generator: torch.Generator, draws: int = 1) -> Tensor:
        parts = self.positive, self.negative
        return self._combine(*(part.sample(features, generator, draws) for part in parts))

    def update(self, features: ArrayLike, labels: ArrayLike) -> None:
        played = torch.stack([self.positive(features), -self.negative(features)], dim=1).double()
        labels = read_labels(labels, played)
        self.positive.update(features, labels)
        self.negative.update(features, -labels)
        self._hedge.update(labels @ played)

    def _combine(self, positive: Tensor, negative: Tensor) -> Tensor:
        share = float(self._hedge.chances()[0])
        return (share * positive - (1 - share) * negative).clamp(-1, 1)

    def _learnt(self) -> dict[str, Any]:
        return {"positive": self.positive, "negative": self.negative, "hedge": vars(self._hedge)}

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        learner = cls(state["positive"], state["negative"])
        learner._hedge = Hedge(**state["hedge"])
        return learner
