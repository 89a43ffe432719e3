"""The exact oracle: the best basis function of the best column."""

from torch import Tensor

from omnitorch._core import Stored
from omnitorch._oracles.encoding import Encoded, Raw
from omnitorch._oracles.links import Linked, Search
from omnitorch._oracles.oracle import Oracle


class Picked(Stored, tag="picked"):
    """One column of the inputs for each copy."""

    columns: Tensor

    def __init__(self, columns: Tensor) -> None:
        super().__init__(columns=columns)

    def forward(self, inputs: Tensor) -> Tensor:
        return inputs.index_select(1, self.columns).T


class ColumnOracle(Oracle):
    exact = True

    def __init__(self, features: Tensor, search: Search) -> None:
        if not features.shape[1]:
            raise ValueError("the hypothesis class is empty: its features have no columns")
        self.inputs, self._search = Encoded(Raw(), features), search

    def __call__(self, weights: Tensor) -> tuple[Stored, Tensor]:
        self.calls += 1
        columns, link = self._search(weights)
        atom = Linked(Picked(columns), link)
        return atom, atom(self.inputs.features)
