"""APCAL's side of both offline mixtures: its rounds on a sample, and what it played in them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import Stored, check_count
from omnitorch._data import View
from omnitorch._game import check_grid_size, paper_game
from omnitorch.paper._mixture_head import MixtureHead
from omnitorch.paper._sample import OfflinePredictor, Sample


class _Member(NamedTuple):
    """One round's predictor."""

    group_weights: Tensor
    atoms: Tensor  # their numbers
    atom_weights: Tensor
    levels: Tensor


class Rounds:
    """APCAL with the paper's settings on the first rows of a sample, keeping what it plays.

    Args:
        sample: The rows.
        available: How many of them APCAL may use.
        rounds, rows_per_round, max_members, grid_size: As in `online_to_batch`.
        printed: Otherwise the step size adapts to the payoffs, the grid is coarser, and the first
            half of the rounds is left out of the mixture.
    """

    def __init__(
        self,
        sample: Sample,
        available: int,
        rounds: int | None,
        rows_per_round: int,
        max_members: int | None,
        grid_size: int | None,
        printed: bool = True,
    ) -> None:
        check_grid_size(grid_size)
        self.sample, self.rows_per_round = sample, check_count("rows_per_round", rows_per_round)
        self.horizon = available // rows_per_round
        if rounds is not None:
            self.horizon = min(self.horizon, check_count("rounds", rounds))
        if self.horizon < 2:
            raise ValueError(
                f"too few rounds: at least 2 are needed, and {available} rows give {self.horizon} "
                f"with rounds={rounds} and rows_per_round={rows_per_round}"
            )
        self.rows_used = self.horizon * self.rows_per_round
        groups = sample.rows.view.groups.shape[1]
        if grid_size is None and not printed:
            # Each grid point brings thresholds, and fewer leave the weak learner more of a say.
            grid_size = math.ceil(2 * self.horizon**0.5) + 1
        self.game = paper_game(
            self.horizon, grid_size, learners=1, tests=groups, adaptive=not printed
        )
        # The paper's step size is for payoffs in [−1, 1], so it gets a round's mean, not its sum.
        # An adaptive one gets half the sum: longer steps scatter the members and blur their mean.
        self._divisor = self.rows_per_round if printed else 2
        mixed = range(0 if printed else self.horizon // 2, self.horizon)
        count = len(mixed) if max_members is None else check_count("max_members", max_members)
        # One round at random from each of equal stretches, which keeps the mixture's expectation.
        places = torch.arange(count) + torch.rand(count, generator=sample.generator).double()
        kept = (places * len(mixed) / count).long().clamp(max=len(mixed) - 1).tolist()
        self._kept = [mixed[place] for place in kept] if count < len(mixed) else list(mixed)
        self._wanted = set(self._kept)
        self._members: dict[int, _Member] = {}

    def __iter__(self) -> Iterator[tuple[int, slice]]:
        return (
            (t, slice(t * self.rows_per_round, (t + 1) * self.rows_per_round))
            for t in range(self.horizon)
        )

    def keep(self, index: int, atoms: Tensor, coefficients: Tensor) -> None:
        """Record this round's predictor, whose q is Σ coefficients · the atoms of these numbers."""
        if index in self._wanted:
            weights = self.game.apcal.weights()
            scaled = (weights.weak * coefficients).float()
            levels = torch.from_numpy(self.game.levels)
            self._members[index] = _Member(weights.tests.float(), atoms, scaled, levels)

    def mean(self, played: Tensor, view: View) -> Tensor:
        """This round's expected prediction on rows where q has the values ``played``."""
        _, scores = self._scores(played, view)
        return torch.from_numpy(self.game.respond(scores).mean())

    def play(self, played: Tensor, span: slice) -> Tensor:
        """Draw predictions for the round's rows and update APCAL. Gives weighted residuals."""
        rows = self.sample.rows
        functions, scores = self._scores(played, rows.view.take(span))
        preds = self.game.respond(scores).sample(self.sample.generator)
        residuals = (rows.target[span].numpy() - preds) * rows.weights[span].numpy() / self._divisor
        self.game.update(scores, functions, preds, residuals, self.rows_per_round)
        return torch.from_numpy(residuals)

    def _scores(self, played: Tensor, view: View) -> tuple[np.ndarray, np.ndarray]:
        functions = torch.cat([played[:, None].float(), view.groups], dim=1).numpy()
        return functions, self.game.scores(view.logits.numpy(), functions)

    def used_atoms(self) -> Tensor:
        return torch.cat([member.atoms for member in self._members.values()]).unique()

    def predictor(self, encoder: Stored, atoms: list[Stored], **summary: int) -> OfflinePredictor:
        """The mixture. ``atoms`` give the values of `used_atoms`, in that order."""
        members, used = [self._members[index] for index in self._kept], self.used_atoms()
        dense = torch.zeros(len(members), len(used), dtype=torch.float32)
        for row, member in zip(dense, members, strict=True):
            row.index_add_(0, torch.bucketize(member.atoms, used), member.atom_weights)
        groups = torch.stack([member.group_weights for member in members])
        coefficients = torch.cat([groups, dense], dim=1)
        levels = torch.stack([member.levels for member in members])
        grid, sees_logit = self.game.apcal.grid, self.sample.sees_logit
        head = MixtureHead(encoder, sees_logit, atoms, coefficients, grid, levels)
        return self.sample.predictor(head, rounds=self.horizon, members=len(levels), **summary)
