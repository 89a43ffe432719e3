"""What the anchored game leaves behind to predict with."""

from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from omnitorch._core import Stored, by_output
from omnitorch._data import View
from omnitorch._fit.anchor import Anchor
from omnitorch._fit.curves import Curves
from omnitorch._fit.reading import Preparer, Reader
from omnitorch._fit.regions import RegionShifts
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

    def forward(self, view: View, anchored: Tensor) -> Tensor:
        inputs = self.encoder(self.reader(view))
        values = torch.cat([atom(inputs) for atom in self.atoms])
        values = values.reshape(self.coefficients.numel(), -1)
        return (self.coefficients.flatten() @ values).reshape(anchored.shape)


class AnchoredHead(Head, tag="anchored"):
    """For each output, a monotone remap of a score: the tests, the anchor and the other terms.

    ``test_weights`` is (k, 1 + groups), with the constant's first. Classes are then made to sum
    to 1, and shifted in the best-response regions of declared losses.
    """

    preparer: Preparer
    anchor: Anchor
    anchor_weight: float
    test_weights: Tensor
    terms: nn.ModuleList
    term_weights: list[float]
    remap: Remap
    regions: nn.ModuleList

    def __init__(
        self,
        preparer: Preparer,
        anchor: Anchor,
        anchor_weight: float,
        test_weights: Tensor,
        terms: list[Stored],
        term_weights: list[float],
        remap: Remap,
        regions: list[RegionShifts],
    ) -> None:
        super().__init__(
            preparer=preparer,
            anchor=anchor,
            anchor_weight=anchor_weight,
            test_weights=test_weights,
            terms=terms,
            term_weights=term_weights,
            remap=remap,
            regions=regions,
        )

    def logits(self, view: View) -> Tensor:
        """(k, N), before the remap."""
        view = self.preparer(view)
        anchored = self.anchor(by_output(view.logits))
        scores = self.anchor_weight * anchored + self.test_weights[:, :1]
        if self.test_weights.shape[1] > 1:
            scores = scores + self.test_weights[:, 1:] @ view.groups.T
        for term, weight in zip(self.terms, self.term_weights, strict=True):
            scores = scores + weight * term(view, anchored)
        return self.anchor.likelihood.logits(scores)

    def forward(self, view: View) -> Tensor:
        return self._finish(self.remap(self.logits(view)), view)

    def sample(self, view: View, generator: torch.Generator | None) -> Tensor:
        return self._finish(self.remap.sample(self.logits(view), generator), view)

    def _finish(self, probs: Tensor, view: View) -> Tensor:
        probs = self.anchor.likelihood.normalize(probs)
        for shift in self.regions:
            probs = shift(probs)
        return probs[0] if view.logits.ndim == 1 else probs.T

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        if "terms" in state:
            return cls(**state)
        # Version 1 has one output, whose curves hold the anchor, and one class's atoms.
        additive, groups = state["additive"], state["group_weights"]
        first = torch.zeros(1, dtype=torch.int64)
        terms: list[Stored] = [Curves(Reader(), additive.anchor, first, [additive])]
        if state["atoms"]:
            reader = Reader(stop=None if state["sees_logit"] else -1)
            terms.append(AtomSum(reader, state["encoder"], state["atoms"], state["coefficients"]))
        tests, weights = nn.functional.pad(groups, (1, 0))[None], [1.0] * len(terms)
        preparer = Preparer(None, 0.0, 1.0)
        return cls(preparer, additive.anchor, 0.0, tests, terms, weights, state["remap"], [])
