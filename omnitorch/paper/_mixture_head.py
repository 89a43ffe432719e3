"""The uniform mixture of the predictors that APCAL played."""

import torch
from torch import Tensor, nn

from omnitorch._core import Stored, uniform_like
from omnitorch._data import View
from omnitorch._game import first_crossing
from omnitorch._predictor import Head
from omnitorch.paper._sample import class_inputs

_CHUNK_MEMBERS = 64


class MixtureHead(Head, tag="mixture"):
    """M members, each a monotone remap of a weighted sum of the groups and the atoms' values.

    ``coefficients`` is (M, groups + values) and ``levels`` is (M, grid points).
    """

    encoder: Stored
    sees_logit: bool
    atoms: nn.ModuleList
    coefficients: Tensor
    grid: Tensor
    levels: Tensor
    peaks: Tensor

    def __init__(
        self,
        encoder: Stored,
        sees_logit: bool,
        atoms: list[Stored],
        coefficients: Tensor,
        grid: Tensor,
        levels: Tensor,
    ) -> None:
        if levels.shape != (len(coefficients), len(grid)):
            raise ValueError("a mixture needs a level for each member and grid point")
        super().__init__(encoder=encoder, sees_logit=sees_logit, atoms=atoms)
        for name, value in ("coefficients", coefficients), ("grid", grid), ("levels", levels):
            self.register_buffer(name, value)
        self.register_buffer("peaks", levels.cummax(1).values, persistent=False)

    def values(self, view: View) -> Tensor:
        inputs = self.encoder(class_inputs(view, self.sees_logit))
        return torch.cat([view.groups.T, *(atom(inputs) for atom in self.atoms)])

    def forward(self, view: View) -> Tensor:
        values, total = self.values(view), torch.zeros_like(view.logits)
        parts = (
            part.split(_CHUNK_MEMBERS) for part in (self.coefficients, self.levels, self.peaks)
        )
        for coefficients, levels, peaks in zip(*parts, strict=True):
            crossing = first_crossing(self.grid, levels, peaks, coefficients @ values)
            total = total + crossing.mean().sum(0)
        return (total / len(self.levels)).clamp(0, 1)

    def sample(self, view: View, generator: torch.Generator | None) -> Tensor:
        size = len(self.levels)
        members = (uniform_like(view.logits, generator) * size).long().clamp(max=size - 1)
        scores = (self.coefficients[members] * self.values(view).T).sum(1, keepdim=True)
        crossing = first_crossing(self.grid, self.levels[members], self.peaks[members], scores)
        return crossing.sample(generator)[:, 0]
