"""The interface of an online weak agnostic learner, and the checks of its arguments."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import Stored, as_matrix, checks
from omnitorch.typing import ArrayLike


class WeakLearner(Stored, tag="weak_learner"):
    """Plays functions q whose Σ q(x) · label is nearly that of the best hypothesis in hindsight.

    To write your own, override `forward` and `update`, and `sample` if it is randomized. Only the
    learners of this package can be saved. A learner's state stays on the CPU.
    """

    def forward(self, features: ArrayLike) -> Tensor:
        """Evaluate this round's q. It changes no state.

        Args:
            features: (N, d) values.

        Returns:
            (N,) values in [−1, 1].

        Raises:
            ValueError: The features are not finite, or not as wide as those of earlier rounds.
        """
        raise NotImplementedError

    def update(self, features: ArrayLike, labels: ArrayLike) -> None:
        """End the round.

        Args:
            features: (N, d) values.
            labels: (N,) real numbers, such as the residuals y − p.

        Raises:
            ValueError: As in `forward`, or the lengths differ.
        """
        raise NotImplementedError

    def sample(self, features: ArrayLike, generator: torch.Generator, draws: int = 1) -> Tensor:
        """Draw hypotheses independently, each with the expectation `forward`.

        Args:
            features: (N, d) values.
            generator: The source of the draws.
            draws: How many.

        Returns:
            Their mean, as (N,) values in [−1, 1].

        Raises:
            ValueError: As in `forward`.
        """
        return self(features)

    def _play(self, features: np.ndarray) -> np.ndarray:
        """`forward` for a stream, which has checked the features, with its answer checked."""
        name = "the weak learner's output"
        with torch.autocast("cpu", enabled=False):
            played = checks.convert(self(torch.from_numpy(features)), name)
        values = checks.flatten(played, name).detach().float()
        checks.same_length(**{"features": features, name: values})
        return checks.within(values, name, -1, 1).cpu().numpy().copy()

    def _learn_from(self, features: np.ndarray, labels: np.ndarray) -> None:
        """`update` for a stream."""
        with torch.autocast("cpu", enabled=False):
            self.update(torch.from_numpy(features), torch.from_numpy(labels))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return self

    def _state(self) -> dict[str, Any]:
        if "_tag" not in vars(type(self)):
            raise TypeError(f"cannot save a {type(self).__name__}: a file never holds your code")
        return self._learnt()

    def _learnt(self) -> dict[str, Any]:
        raise NotImplementedError


def as_learner(learner: object) -> WeakLearner:
    """A copy of the user's learner, so that two owners never share one's state."""
    if not isinstance(learner, WeakLearner):
        raise TypeError(f"learner must be an instance of omnitorch.paper.WeakLearner: {learner!r}")
    return copy.deepcopy(learner)


def read_features(features: ArrayLike, width: int | None) -> Tensor:
    matrix = as_matrix(features, "features").detach().cpu()
    if width is not None and matrix.shape[1] != width:
        raise ValueError(f"wrong number of features: expected {width}, but got {matrix.shape[1]}")
    return matrix


def read_labels(labels: ArrayLike, matrix: Tensor) -> Tensor:
    column = checks.as_column(labels, "labels").detach().cpu().double()
    checks.same_length(features=matrix, labels=column)
    return checks.within(column, "labels", -1e30, 1e30)
