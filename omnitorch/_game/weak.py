"""Online weak agnostic learners: the interface, the signed combination and k-fold resampling."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from omnitorch._core import Stored, as_matrix, check_count, checks, generator_for


class WeakLearner(Stored, tag="weak_learner"):
    """Plays functions q whose Σ q(x) · label is nearly that of the best hypothesis in hindsight.

    To write your own, override `forward` and `update`, and `sample` if it is randomized. Only the
    learners of this package can be saved. A learner's state stays on the CPU.
    """

    def forward(self, features: Any) -> Tensor:
        """This round's q on (N, d) features, as (N,) values in [−1, 1]. It changes no state."""
        raise NotImplementedError

    def update(self, features: Any, labels: Any) -> None:
        """End the round with (N,) real labels, such as the residuals y − p."""
        raise NotImplementedError

    def sample(self, features: Any, generator: torch.Generator, draws: int = 1) -> Tensor:
        """The mean of ``draws`` hypotheses drawn independently, each with expectation `forward`."""
        return self(features)

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        return self

    def _state(self) -> dict[str, Any]:
        if "_tag" not in vars(type(self)):
            raise TypeError(f"cannot save a {type(self).__name__}: a file never holds your code")
        return self._learnt()

    def _learnt(self) -> dict[str, Any]:
        raise NotImplementedError


def as_learner(learner: Any) -> WeakLearner:
    """A copy of the user's learner, so that two owners never share one's state."""
    if not isinstance(learner, WeakLearner):
        raise TypeError(f"learner must be an instance of omnitorch.paper.WeakLearner: {learner!r}")
    return copy.deepcopy(learner)


def read_features(features: Any, width: int | None) -> Tensor:
    matrix = as_matrix(features, "features").detach().cpu()
    if width is not None and matrix.shape[1] != width:
        raise ValueError(f"wrong number of features: expected {width}, but got {matrix.shape[1]}")
    return matrix


def read_labels(labels: Any, matrix: Tensor) -> Tensor:
    column = checks.as_column(labels, "labels").detach().cpu().double()
    checks.same_length(features=matrix, labels=column)
    return checks.within(column, "labels", -1e30, 1e30)


class Hedge:
    """Exponential weights on payoffs: Algorithm 4's update, and the signed learner's.

    A known horizon T gives the paper's step size √(ln K / T). Otherwise T is replaced by the sum of
    the squares of each round's largest payoff so far.
    """

    def __init__(self, totals: Tensor, horizon: int | None = None, squares: float = 0.0) -> None:
        self.totals, self.horizon, self.squares = totals, horizon, squares

    def chances(self) -> Tensor:
        step_size = math.sqrt(math.log(len(self.totals)) / (self.horizon or 1 + self.squares))
        return (step_size * self.totals).softmax(0)

    def update(self, payoffs: Tensor) -> None:
        self.totals = self.totals + payoffs
        self.squares += float(payoffs.abs().max()) ** 2


class Signed(WeakLearner, tag="signed_learner"):
    """A learner for ±C from two for C: α q⁺ − (1 − α) q⁻, where the second sees negated labels.

    Args:
        positive: A learner for C. It is copied.
        negative: Another. By default a second copy of the first.
    """

    def __init__(self, positive: WeakLearner, negative: WeakLearner | None = None) -> None:
        super().__init__()
        self.positive = as_learner(positive)
        self.negative = as_learner(positive if negative is None else negative)
        self._hedge = Hedge(torch.zeros(2, dtype=torch.float64))

    def forward(self, features: Any) -> Tensor:
        return self._combine(self.positive(features), self.negative(features))

    def sample(self, features: Any, generator: torch.Generator, draws: int = 1) -> Tensor:
        parts = self.positive, self.negative
        return self._combine(*(part.sample(features, generator, draws) for part in parts))

    def update(self, features: Any, labels: Any) -> None:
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


class Resampled(WeakLearner, tag="resampled_learner"):
    """k-fold resampling: each round plays the mean of k hypotheses drawn from a learner.

    The labels may then depend on what was played, as residuals do, at a cost of about 1 / √k a
    round. The paper takes k of the order of T ln T.

    Args:
        learner: A randomized learner. It is copied.
        draws: k.
        seed: Fixes the draws.
    """

    def __init__(self, learner: WeakLearner, draws: int, *, seed: int = 0) -> None:
        generator_for(seed)
        super().__init__()
        self.learner, self.draws = as_learner(learner), check_count("draws", draws)
        self.seed, self._rounds = int(seed), 0

    def forward(self, features: Any) -> Tensor:
        return self.learner.sample(features, generator_for(self.seed, self._rounds), self.draws)

    def update(self, features: Any, labels: Any) -> None:
        self.learner.update(features, labels)
        self._rounds += 1

    def _learnt(self) -> dict[str, Any]:
        return {
            "learner": self.learner,
            "draws": self.draws,
            "seed": self.seed,
            "rounds": self._rounds,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        learner = cls(state["learner"], state["draws"], seed=state["seed"])
        learner._rounds = state["rounds"]
        return learner
