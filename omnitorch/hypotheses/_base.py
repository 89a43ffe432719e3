"""The one interface between the game and a hypothesis class."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from omnitorch._core import ALONE, Ranks, Stored, as_matrix, check_count, checks, generator_for
from omnitorch._oracles import Encoded, Oracle
from omnitorch.losses import LossClass
from omnitorch.typing import ArrayLike, Inputs


class _Usual(int):
    """A size that was not given. It reads as its usual value, and a learner may choose another."""


def size_or_usual(name: str, given: int | None, usual: int) -> int:
    return _Usual(usual) if given is None else check_count(name, given)


def if_given(size: int) -> int | None:
    return None if isinstance(size, _Usual) else size


class HypothesisClass(ABC):
    """A set of functions of the features, known through the minimiser of a weighted sum."""

    _sees_logit = False
    """Whether `fit` adds the base model's logit to the features as a last column."""
    _most_levels: int | None = 100
    """How many of a category's levels `fit` gives it as indicators. None: one number for each."""

    def minimize(self, features: Inputs, weights: ArrayLike, *, seed: int = 0) -> nn.Module:
        """Search the class once: one call of the paper's ERM oracle.

        Args:
            features: (N, ...) values on any scale.
            weights: (N,) real numbers of either sign.
            seed: Fixes a neural oracle's first parameters and its batches.

        Returns:
            A module c from features to (N,) values in [−1, 1] that makes Σ weights · c(features)
            small: the least possible for `Finite` and `Stumps`. For a neural class it is the best
            threshold of a trained network, or its negation.

        Raises:
            ValueError: There are no rows, the lengths differ, or a value is not finite.

        Example:
            >>> from omnitorch.hypotheses import Stumps
            >>> x = torch.tensor([[1.0], [2.0], [3.0]])
            >>> Stumps().minimize(x, [1.0, 1.0, -1.0])(x)
            tensor([-1., -1.,  1.])
        """
        with torch.inference_mode(False):
            matrix = self._read(features).detach().clone()
            weights = checks.as_column(weights, "weights").detach().to(matrix.device)
            checks.same_length(features=matrix, weights=weights)
            if not len(matrix):
                raise ValueError("features has no rows")
            if not weights.isfinite().all():
                raise ValueError("weights must be finite")
            weights = (weights / weights.abs().max().clamp(min=1e-30)).float()
            oracle = self._oracle(matrix, generator=generator_for(seed), sharp=True)
            atom, _ = oracle(weights[None])
        return _Minimizer(self._read, oracle.inputs.encoder, atom)

    def _named(self) -> dict[str, "HypothesisClass"]:
        """The classes that this is the union of, by the names that a fit's summary gives them."""
        return {type(self).__name__: self}

    def _read(self, features: Any) -> Tensor:
        """What the class looks at, as a finite (N, d) matrix."""
        return as_matrix(features, "features")

    @abstractmethod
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
        """Bind to a matrix from `_read`. ``sharp`` asks for single thresholds, not their mean."""

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in vars(self).items())
        return f"{type(self).__name__}({settings})"


class _Minimizer(nn.Module):
    def __init__(self, read: Callable[[Any], Tensor], encoder: Stored, atom: Stored) -> None:
        super().__init__()
        self.read, self.encoder, self.atom = read, encoder, atom

    def forward(self, features: Any) -> Tensor:
        inputs = Encoded(self.encoder, self.read(features), cache=False)
        return torch.cat([self.atom(part)[0] for _, part in inputs])
