"""What the anchored game leaves behind to predict with."""

import torch
from torch import Tensor, nn

from omnitorch._core import Stored
from omnitorch._data import View, with_logit
from omnitorch._fit.additive import Additive
from omnitorch._game import Remap
from omnitorch._predictor import Head


class AnchoredHead(Head, tag="anchored"):
    """One monotone remap of a score, in which the folds' weak learners are averaged.

    ``coefficients`` is (atoms, folds). The atoms read ``encoder``'s output, and ``sees_logit`` says
    whether it takes the base model's logit after the features.
    """

    additive: Additive
    group_weights: Tensor
    encoder: Stored
    sees_logit: bool
    atoms: nn.ModuleList
    coefficients: Tensor
    remap: Remap

    def __init__(
        self,
        additive: Additive,
        group_weights: Tensor,
        encoder: Stored,
        sees_logit: bool,
        atoms: list[Stored],
        coefficients: Tensor,
        remap: Remap,
    ) -> None:
        super().__init__(
            additive=additive,
            group_weights=group_weights,
            encoder=encoder,
            sees_logit=sees_logit,
            atoms=atoms,
            coefficients=coefficients,
            remap=remap,
        )

    def scores(self, view: View) -> Tensor:
        columns = with_logit(view)
        scores = self.additive(columns)
        if len(self.group_weights):
            scores = scores + view.groups @ self.group_weights
        if len(self.atoms):
            inputs = self.encoder(columns if self.sees_logit else view.features)
            for index, atom in enumerate(self.atoms):
                scores = scores + self.coefficients[index] @ atom(inputs)
        return scores

    def forward(self, view: View) -> Tensor:
        return self.remap(self.scores(view))

    def sample(self, view: View, generator: torch.Generator | None) -> Tensor:
        return self.remap.sample(self.scores(view), generator)
