"""The oracle for a union of classes: the best of their answers."""

from torch import Tensor

from omnitorch._core import Ranks, Stored
from omnitorch._oracles.encoding import Encoded, Raw
from omnitorch._oracles.links import Linked
from omnitorch._oracles.oracle import Oracle


class UnionOracle(Oracle):
    """All the copies take their atom from one class: the best for their sum."""

    def __init__(self, features: Tensor, oracles: list[Oracle], ranks: Ranks) -> None:
        self.inputs, self.oracles, self.ranks = Encoded(Raw(), features), oracles, ranks
        self.exact = all(oracle.exact for oracle in oracles)

    def __call__(self, weights: Tensor) -> tuple[Stored, Tensor]:
        answers = [(oracle, *oracle(weights)) for oracle in self.oracles]
        oracle, atom, values = min(
            answers, key=lambda answer: float(self.ranks.sum((weights * answer[2]).sum()))
        )
        return Linked(oracle.inputs.encoder, atom), values
