"""The one interface between the game and a hypothesis class."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from omnitorch._core import Stored
from omnitorch._oracles.encoding import Encoded


class Oracle(ABC):
    """An ERM oracle bound to one sample, for the class ±basis ∘ H.

    It solves several problems at once, so weights and values are (copies, rows). An atom is a
    module from ``inputs.encoder(features)`` to such values, all in [−1, 1].
    """

    inputs: Encoded
    exact = False
    calls = 0
    """How many atoms it has made. Any random draws depend on this and a seed alone."""
    exhausted = False
    """Whether the last call showed that another would find nothing."""

    @abstractmethod
    def __call__(self, weights: Tensor) -> tuple[Stored, Tensor]:
        """The atom c that minimises Σ_i weights_i c(x_i), and its values on the sample."""

    def read(self, encoder: Stored, features: Tensor) -> None:
        """Take the encoding of an earlier run, which that run's atoms need."""
        self.inputs = Encoded(encoder, features)

    def values(self, atom: Callable[[Tensor], Tensor]) -> Tensor:
        with torch.no_grad():
            return torch.cat([atom(part) for _, part in self.inputs], dim=1)
