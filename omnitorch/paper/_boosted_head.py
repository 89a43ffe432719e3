"""The predictor that boosting leaves: its steps, replayed in order."""

import torch
from torch import Tensor, nn

from omnitorch._core import Stored, checks
from omnitorch._data import View
from omnitorch._predictor import Head
from omnitorch.paper._sample import class_inputs


class BoostedHead(Head, tag="boosted"):
    """The base model's probability, or 1/2, moved by one step after another within [0, 1].

    Step k adds ``sizes[k]`` times the value of ``atoms[k]`` on ``sources[k]``: the encoded
    ``"features"``, the ``"groups"``, or the ``"predictions"`` so far.
    """

    encoder: Stored
    sees_logit: bool
    sources: list[str]
    atoms: nn.ModuleList
    sizes: Tensor

    def __init__(
        self,
        encoder: Stored,
        sees_logit: bool,
        sources: list[str],
        atoms: list[Stored],
        sizes: Tensor,
    ) -> None:
        if not len(sources) == len(atoms) == len(sizes):
            raise ValueError("each boosting step needs a source, an atom and a size")
        super().__init__(
            encoder=encoder, sees_logit=sees_logit, sources=sources, atoms=atoms, sizes=sizes
        )

    def forward(self, view: View) -> Tensor:
        preds = first_predictions(view)
        inputs = {
            "features": self.encoder(class_inputs(view, self.sees_logit)),
            "groups": view.groups,
        }
        for index, (source, atom) in enumerate(zip(self.sources, self.atoms, strict=True)):
            values = atom(preds[:, None] if source == "predictions" else inputs[source])[0]
            preds = after_step(preds, self.sizes[index], values)
        return preds

    def sample(self, view: View, generator: torch.Generator | None) -> Tensor:
        return self(view)


def first_predictions(view: View) -> Tensor:
    # The last bit of torch.sigmoid depends on the position in the batch, which would split ties.
    return (1 / (1 + checks.as_double(-view.logits).exp())).to(view.logits)


def after_step(preds: Tensor, size: Tensor, values: Tensor) -> Tensor:
    return (preds + size * values).clamp(0, 1)
