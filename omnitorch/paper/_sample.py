"""What the offline algorithms share: reading their arguments, and a predictor with a summary."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from omnitorch._core import Stored, generator_for
from omnitorch._data import Rows, View, with_logit
from omnitorch._oracles import Linked, Oracle, Picked, join_links
from omnitorch._predictor import Head, ModelAdapter, Predictor, read_rows
from omnitorch.hypotheses import Finite, HypothesisClass, Stumps, _as_hypotheses
from omnitorch.losses import LossClass, _as_loss_class


class OfflinePredictor(Predictor, tag="offline_predictor"):
    """A `Predictor` that says how its fit went."""

    @property
    def summary(self) -> dict[str, Any]:
        """The figures that the algorithm's documentation lists. They are saved with it."""
        return dict(self._extras["summary"])


def columns(view: View, sees_logit: bool) -> Tensor:
    return with_logit(view) if sees_logit else view.features


class Sample(NamedTuple):
    """The rows in a seeded random order, on the CPU, and the class to compete with."""

    viewer: ModelAdapter
    rows: Rows
    hypotheses: HypothesisClass
    losses: LossClass | None
    sees_logit: bool
    generator: torch.Generator

    def part(self, start: int, stop: int) -> "Sample":
        own, span = self.rows, slice(start, stop)
        return self._replace(rows=Rows(own.view.take(span), own.target[span], own.weights[span]))

    @property
    def columns(self) -> Tensor:
        return columns(self.rows.view, self.sees_logit)

    def oracle(self) -> Oracle:
        return self.hypotheses._oracle(
            self.columns, generator=self.generator, losses=self.losses, sharp=True
        )

    def predictor(self, head: Head, **summary: Any) -> OfflinePredictor:
        predictor = OfflinePredictor(self.viewer, head)
        predictor._extras["summary"] = summary
        return predictor


def read_sample(
    model: Any,
    data: Any,
    hypotheses: Any,
    losses: Any,
    seed: int,
    *,
    weights: Any,
    scores: Any,
    **viewing: Any,
) -> Sample:
    members = Stumps() if hypotheses is None else _as_hypotheses(hypotheses)
    losses = None if losses is None else _as_loss_class(losses)
    generator = generator_for(seed, 1)
    viewer = ModelAdapter(model, hypotheses=members, **viewing)
    rows = read_rows(viewer, data, weights=weights, scores=scores, seed=seed)
    rows, order = rows.to(torch.device("cpu")), torch.randperm(len(rows), generator=generator)
    rows = Rows(rows.view.take(order), rows.target[order], rows.weights[order])
    based = model is not None or viewer.settled["scored"]
    sees_logit = based and not isinstance(members, Finite)
    return Sample(viewer, rows, members, losses, sees_logit, generator)


def merged(atoms: list[Stored]) -> list[Stored]:
    """Atoms with the same values in the same order. An exact class's become one module."""
    pairs = [(atom.scorer, atom.link) for atom in atoms if isinstance(atom, Linked)]
    picks = [scorer.columns for scorer, _ in pairs if isinstance(scorer, Picked)]
    if not atoms or len(picks) < len(atoms):
        return atoms
    return [Linked(Picked(torch.cat(picks)), join_links([link for _, link in pairs]))]
