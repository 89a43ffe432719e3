"""What the anchored game leaves behind to predict with."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from omnitorch._core import Stored
from omnitorch._data import View
from omnitorch._fit.additive import Additive
from omnitorch._fit.reading import Preparer, Reader
from omnitorch._game import Remap
from omnitorch._predictor import Head


class AtomSum(Stored, tag="atom_sum"):
    """One class's atoms, averaged over the folds. ``coefficients`` is (atoms, folds)."""

    reader: Reader
    encoder: Stored
    atoms: nn.ModuleList
    coefficients: Tensor

    def __init__(
        self, reader: Reader, encoder: Stored, atoms: list[Stored], coefficients: Tensor
    ) -> None:
        super().__init__(reader=reader, encoder=encoder, atoms=atoms, coefficients=coefficients)

    def forward(self, view: View) -> Tensor:
        inputs = self.encoder(self.reader(view))
        return self.coefficients.flatten() @ torch.cat([atom(inputs) for atom in self.atoms])


class AnchoredHead(Head, tag="anchored"):
    """One monotone remap of a score: the anchor with its curves, the groups, and other terms."""

    preparer: Preparer
    reader: Reader
    additive: Additive
    group_weights: Tensor
    terms: nn.ModuleList
    term_weights: list[float]
    remap: Remap

    def __init__(
        self,
        preparer: Preparer,
        reader: Reader,
        additive: Additive,
        group_weights: Tensor,
        terms: list[Stored],
        term_weights: list[float],
        remap: Remap,
    ) -> None:
        super().__init__(
            preparer=preparer,
            reader=reader,
            additive=additive,
            group_weights=group_weights,
            terms=terms,
            term_weights=term_weights,
            remap=remap,
        )

    def scores(self, view: View) -> Tensor:
        view = self.preparer(view)
        scores = self.additive(self.reader(view))
        if len(self.group_weights):
            scores = scores + view.groups @ self.group_weights
        for term, weight in zip(self.terms, self.term_weights, strict=True):
            scores = scores + weight * term(view)
        return scores

    def forward(self, view: View) -> Tensor:
        return self.remap(self.scores(view))

    def sample(self, view: View, generator: torch.Generator | None) -> Tensor:
        return self.remap.sample(self.scores(view), generator)

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        if "terms" in state:
            return cls(**state)
        # Version 1 has one class's atoms as fields of its own.
        reader = Reader(stop=None if state["sees_logit"] else -1)
        atoms = AtomSum(reader, state["encoder"], state["atoms"], state["coefficients"])
        terms: list[Stored] = [atoms] if state["atoms"] else []
        parts = state["additive"], state["group_weights"], terms, [1.0] * len(terms), state["remap"]
        return cls(Preparer(None, 0.0, 1.0), Reader(), *parts)
