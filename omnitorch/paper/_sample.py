"""What the offline algorithms share: reading their arguments, and a predictor with a summary."""

from typing import NamedTuple

import torch
from torch import Tensor

from omnitorch._core import generator_for
from omnitorch._data import Rows, View, with_logit
from omnitorch._oracles import Oracle
from omnitorch._predictor import Head, ModelAdapter, Predictor, read_rows
from omnitorch.hypotheses import Finite, HypothesisClass, Stumps, _as_hypotheses
from omnitorch.losses import LossClass, _as_loss_class
from omnitorch.typing import ArrayLike, Data, Features, Groups, Hypotheses, Losses, Model, Output


class OfflinePredictor(Predictor, tag="offline_predictor"):
    """A `Predictor` that says how its fit went."""


def class_inputs(view: View, sees_logit: bool) -> Tensor:
    """What the hypothesis class reads."""
    return with_logit(view) if sees_logit else view.features


class Sample(NamedTuple):
    """The rows in a seeded random order, on the CPU, and the class to compete with."""

    adapter: ModelAdapter
    rows: Rows
    hypotheses: HypothesisClass
    losses: LossClass | None
    sees_logit: bool
    generator: torch.Generator

    def take(self, which: Tensor | slice) -> "Sample":
        own = self.rows
        return self._replace(rows=Rows(own.view.take(which), own.target[which], own.weights[which]))

    @property
    def inputs(self) -> Tensor:
        return class_inputs(self.rows.view, self.sees_logit)

    def oracle(self) -> Oracle:
        return self.hypotheses._oracle(
            self.inputs, generator=self.generator, losses=self.losses, sharp=True
        )

    def predictor(self, head: Head, **summary: int | str) -> OfflinePredictor:
        predictor = OfflinePredictor(self.adapter, head)
        predictor._extras["summary"] = summary
        return predictor


def read_sample(
    model: Model | None,
    data: Data,
    *,
    hypotheses: Hypotheses | None,
    output: Output,
    features: Features | None,
    groups: Groups | None,
    losses: Losses | None,
    weights: ArrayLike | None,
    scores: ArrayLike | None,
    seed: int,
) -> Sample:
    members = Stumps() if hypotheses is None else _as_hypotheses(hypotheses)
    losses = None if losses is None else _as_loss_class(losses)
    generator = generator_for(seed, 1)
    adapter = ModelAdapter(
        model, output=output, features=features, groups=groups, hypotheses=members, tails="tempered"
    )
    rows = read_rows(adapter, data, weights=weights, scores=scores, seed=seed)
    rows, order = rows.to(torch.device("cpu")), torch.randperm(len(rows), generator=generator)
    has_base_model = adapter.has_base
    sees_logit = has_base_model and not isinstance(members, Finite)
    return Sample(adapter, rows, members, losses, sees_logit, generator).take(order)
