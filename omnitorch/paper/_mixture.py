"""The uniform mixture of the predictors that APCAL played, and the rounds that make it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from omnitorch._core import Stored, check_count, uniform_like
from omnitorch._data import View
from omnitorch._game import first_crossing, paper_game
from omnitorch._predictor import Head
from omnitorch._stream import check_grid_size
from omnitorch.paper._sample import OfflinePredictor, Sample, columns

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
        inputs = self.encoder(columns(view, self.sees_logit))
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


class Transposed(Stored, tag="transposed"):
    """A module that gives (N, K) values, as an atom, which gives (K, N)."""

    inner: Stored

    def __init__(self, inner: Stored) -> None:
        super().__init__(inner=inner)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.inner(inputs).T


class Rounds:
    """APCAL with the paper's settings on the first rows of a sample, keeping what it plays.

    Args:
        sample: The rows.
        available: How many of them APCAL may use.
        rounds, rows_per_round, max_members, grid_size: As in `online_to_batch`.
    """

    def __init__(
        self,
        sample: Sample,
        available: int,
        rounds: int | None,
        rows_per_round: int,
        max_members: int | None,
        grid_size: int | None,
    ) -> None:
        check_grid_size(grid_size)
        self.sample, self.size = sample, check_count("rows_per_round", rows_per_round)
        self.horizon = available // rows_per_round
        if rounds is not None:
            self.horizon = min(self.horizon, check_count("rounds", rounds))
        if self.horizon < 2:
            raise ValueError(
                f"too few rounds: at least 2 are needed, and {available} rows give {self.horizon} "
                f"with rounds={rounds} and rows_per_round={rows_per_round}"
            )
        self.rows = self.horizon * self.size
        groups = sample.rows.view.groups.shape[1]
        self.game = paper_game(self.horizon, grid_size, learners=1, tests=groups)
        count = self.horizon if max_members is None else check_count("max_members", max_members)
        # One round at random from each of equal stretches, which keeps the mixture's expectation.
        places = torch.arange(count) + torch.rand(count, generator=sample.generator).double()
        kept = (places * self.horizon / count).long().clamp(max=self.horizon - 1).tolist()
        self._kept = kept if count < self.horizon else list(range(self.horizon))
        self._wanted = set(self._kept)
        self._members: dict[int, tuple[Tensor, Tensor, Tensor, Tensor]] = {}

    def __iter__(self) -> Iterator[tuple[int, slice]]:
        return ((t, slice(t * self.size, (t + 1) * self.size)) for t in range(self.horizon))

    def keep(self, index: int, atoms: Tensor, coefficients: Tensor) -> None:
        """Record this round's predictor, whose q is Σ coefficients · the atoms of these numbers."""
        if index in self._wanted:
            weights = self.game.weights
            scaled = (weights.weak * coefficients).float()
            levels = torch.from_numpy(self.game.levels)
            self._members[index] = weights.tests.float(), atoms, scaled, levels

    def mean(self, played: Tensor, view: View) -> Tensor:
        """This round's expected prediction on rows where q has the values ``played``."""
        _, scores = self._scores(played, view)
        return torch.from_numpy(self.game.respond(scores).mean())

    def play(self, played: Tensor, span: slice) -> Tensor:
        """Draw predictions for the round's rows and update APCAL. Gives weighted residuals."""
        rows = self.sample.rows
        functions, scores = self._scores(played, rows.view.take(span))
        preds = self.game.respond(scores).sample(self.sample.generator)
        residuals = (rows.target[span].numpy() - preds) * rows.weights[span].numpy() / self.size
        self.game.update(scores, functions, preds, residuals, self.size)
        return torch.from_numpy(residuals)

    def _scores(self, played: Tensor, view: View) -> tuple[np.ndarray, np.ndarray]:
        functions = torch.cat([played[:, None].float(), view.groups], dim=1).numpy()
        return functions, self.game.scores(view.logits.numpy(), functions)

    def used_atoms(self) -> Tensor:
        return torch.cat([atoms for _, atoms, _, _ in self._members.values()]).unique()

    def predictor(self, encoder: Stored, atoms: list[Stored], **summary: Any) -> OfflinePredictor:
        """The mixture. ``atoms`` give the values of `used_atoms`, in that order."""
        tests, numbers, scaled, levels = zip(*(self._members[t] for t in self._kept), strict=True)
        used = self.used_atoms()
        dense = torch.zeros(len(levels), len(used), dtype=torch.float32)
        for row, own, values in zip(dense, numbers, scaled, strict=True):
            row.index_add_(0, torch.bucketize(own, used), values)
        coefficients = torch.cat([torch.stack(tests), dense], dim=1)
        grid, sees_logit = self.game.apcal.grid, self.sample.sees_logit
        head = MixtureHead(encoder, sees_logit, atoms, coefficients, grid, torch.stack(levels))
        return self.sample.predictor(head, rounds=self.horizon, members=len(levels), **summary)
