"""The loss that an oracle may follow, of which Frank-Wolfe's row weights are the slope."""

from typing import NamedTuple

from torch import Tensor

from omnitorch._core import Likelihood


class CrossEntropy(NamedTuple):
    """What each copy minimises, over k outputs."""

    scores: Tensor
    """(copies, k, N): where it starts."""
    target: Tensor
    """(copies, k, N), or (k, N) if the copies share it."""
    weights: Tensor
    """(copies, N), or (N,)."""
    held_out: Tensor | None = None
    """(copies, N): true for the one copy that must not train on a row, and is stopped by it."""
    likelihood: Likelihood = Likelihood()

    def training_weights(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """(copies, 1, rows)."""
        weights = self.weights[..., rows]
        return (weights if self.held_out is None else weights * ~self.held_out[:, rows])[:, None]
