"""The direct fits: weak learners that are fitted at once, before any oracle call."""

from typing import NamedTuple

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored, thinned
from omnitorch._data import Rows, View
from omnitorch._fit.anchor import Anchor
from omnitorch._fit.curves import Curves, fit_curves
from omnitorch._fit.levels import fit_levels, level_counts, sum_by_level
from omnitorch._fit.reading import LevelTable, Reader, indicators_of
from omnitorch._fit.ridge import fit_ridge

_JOINT_LEVELS, _JOINT_BUDGET = 24, 160
"""Categories up to this size are fitted jointly with the numbers, up to so many levels in all."""
_JOINT_COLUMNS = 256
"""The joint fit is cubic in its width. Of a wider table it takes the columns that stand out."""
_RIDGE_COLUMNS = 64
_MOST_RIDGE_WORK = 2**31
"""Rows times columns times outputs, beyond which several outputs are left to the oracles."""
_SCORED_ROWS = 200
"""A level with so many rows has an effect that says little about the outcome of any one."""
_LEVEL_SCORES = 3
_COOLING_STEP = 0.02
CURVES = "curves"


class FixedLearner(NamedTuple):
    name: str
    term: Stored
    """The fit on all the rows, from a prepared view and the anchor's scores to (k, N) values."""
    values: Tensor
    tuned_on_all_rows: bool = True


class Cooling(Stored, tag="cooling"):
    """A step from the anchor towards the (k, 1) scores of the base rates.

    Learners that add their own confidence to the anchor's make the sum too sure. With one output
    the thresholds mend that; with many, each output's share of it is lost in its noise.
    """

    rates: Tensor
    step: float

    def __init__(self, rates: Tensor, step: float) -> None:
        super().__init__(rates=rates, step=step)

    def forward(self, view: View, anchored: Tensor) -> Tensor:
        return self.step * (self.rates - anchored)


class DirectFits:
    """A curve for each number, an effect for each level, and a ridge regression if they are many.

    Attributes:
        learners: Whichever of them the table calls for.
        curves: The term of the first, if it is there.
    """

    curves: Curves | None

    def __init__(
        self, rows: Rows, anchor: Anchor, anchored: Tensor, held_out: Tensor, ranks: Ranks
    ) -> None:
        self.rows, self.anchor, self.ranks, view = rows, anchor, ranks, rows.view
        self._sizes = level_counts(view.codes, ranks)
        apart = _fitted_apart(self._sizes)
        joint_codes = view.codes.index_fill(1, view.codes.new_tensor(list(apart)), -1)
        indicators = ranks.first(lambda: indicators_of(joint_codes, _JOINT_LEVELS))
        weights = torch.cat([rows.weights * ~held_out, rows.weights[None]])[:, None]
        ridge, held_out_scores = [], anchored
        wide = view.features.shape[1] - len(anchored) >= _JOINT_COLUMNS
        if ranks.first(lambda: _calls_for_ridge(view.features, len(anchored), wide, ranks.count)):
            term, values = fit_ridge(rows, anchor, weights, ranks)
            ridge.append(FixedLearner("ridge", term, values[:-1], tuned_on_all_rows=False))
            held_out_scores = anchored + (values[:-1] * held_out[:, None]).sum(0)
        reader = Reader(indicators).to(held_out.device)
        screening = held_out_scores if wide else None
        fitted = fit_curves(rows, reader, anchor, screening, held_out, ranks)
        self.curves, scores = fitted or (None, anchored.expand(len(weights), -1, -1))
        self.learners = ridge
        if self.curves:
            self.learners.insert(0, FixedLearner(CURVES, self.curves, scores[:-1] - anchored))
        self._scores, self._effects = scores[-1].clone(), {}
        if apart:
            effects, values = fit_levels(rows, apart, anchor, scores, weights, ranks)
            self.learners.append(FixedLearner("levels", effects.to(values.device), values[:-1]))
            self._effects = dict(
                zip(apart, effects.table(view.codes).permute(1, 2, 0), strict=True)
            )
        if len(anchored) > 1:
            rates = anchor.likelihood.scores(torch.as_tensor(anchor.center))
            cooling = Cooling(rates, _COOLING_STEP)
            values = cooling(view, anchored).expand(len(held_out), -1, -1)
            self.learners.append(FixedLearner("cooling", cooling, values))

    def level_scores(self) -> LevelTable | None:
        """Each level's mean score, by which trees can split a category as they would a number.

        Of many outputs' means, the leading principal components are kept.
        """
        rows, scores = self.rows, {}
        for column, size in enumerate(self._sizes):
            effects = self._effects.get(column, torch.zeros_like(self._scores))
            parts = torch.stack([self._scores - self.anchor.center, effects]) * rows.weights
            codes = rows.view.codes[:, column]
            score, effect = sum_by_level(parts, codes, size, self.ranks)
            count = sum_by_level(rows.weights, codes, size, self.ranks)
            means = ((score + effect * (count >= _SCORED_ROWS)) / (count + 1)).cpu()
            scores[column] = means if len(means) <= _LEVEL_SCORES else _leading(means, count.cpu())
        return LevelTable.of(scores) if scores else None


def _leading(means: Tensor, counts: Tensor) -> Tensor:
    centered = means - means @ counts[:, None] / counts.sum().clamp(min=1)
    _, directions = torch.linalg.eigh(((centered * counts) @ centered.T).double())
    return directions[:, -_LEVEL_SCORES:].T.float() @ centered


def _calls_for_ridge(features: Tensor, outputs: int, wide: bool, ranks: int) -> bool:
    if outputs > 1 and features.numel() * outputs * ranks > _MOST_RIDGE_WORK:
        return False
    return wide or _continuous_columns(features) > _RIDGE_COLUMNS


def _fitted_apart(sizes: list[int]) -> dict[int, int]:
    apart, budget = {}, _JOINT_BUDGET
    for column in sorted(range(len(sizes)), key=sizes.__getitem__):
        budget -= sizes[column]
        if sizes[column] > _JOINT_LEVELS or budget < 0:
            apart[column] = sizes[column]
    return apart


def _continuous_columns(features: Tensor) -> int:
    """How many columns show more than two values."""
    sample = thinned(features, 256)
    return int(((sample > sample.amin(0)) & (sample < sample.amax(0))).any(0).sum())
