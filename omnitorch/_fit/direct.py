"""The direct tests: weak learners that are fitted at once, before any oracle call."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored
from omnitorch._data import Rows
from omnitorch._fit.additive import Additive, fit_additive
from omnitorch._fit.anchor import Anchor
from omnitorch._fit.levels import fit_levels, level_counts, sum_by_level
from omnitorch._fit.reading import LevelTable, Reader, indicators_of
from omnitorch._fit.ridge import fit_ridge
from omnitorch._oracles import Encoded, Standardized

_JOINT_LEVELS, _JOINT_BUDGET = 24, 160
"""Categories up to this size are fitted jointly with the numbers, up to so many levels in all."""
_JOINT_COLUMNS = 256
"""The joint fit is cubic in its width. Of a wider table it takes the columns that stand out."""
_SCREENED_COLUMNS = 48
_RIDGE_COLUMNS = 64
_SCORED_ROWS = 200
"""A level with so many rows has an effect that says little about the outcome of any one."""


class FixedLearner(NamedTuple):
    name: str
    term: Stored
    """From a prepared view to what the fit on all the rows adds to the logit."""
    values: Tensor
    tuned_on_all_rows: bool = True


class DirectTests:
    """A curve for each number, an effect for each level, and a ridge regression if they are many.

    Attributes:
        curves: The learner that holds ``additive``, which reads ``reader``'s columns.
        learners: That one, and whichever of the others the table calls for.
    """

    def __init__(self, rows: Rows, anchor: Anchor, held_out: Tensor, ranks: Ranks) -> None:
        self.rows, self.ranks, view = rows, ranks, rows.view
        self._sizes = level_counts(view.codes, ranks)
        apart = _fitted_apart(self._sizes)
        joint_codes = view.codes.index_fill(1, view.codes.new_tensor(list(apart)), -1)
        indicators = ranks.first(lambda: indicators_of(joint_codes, _JOINT_LEVELS))
        self.reader = Reader(indicators).to(held_out.device)
        columns, anchored = self.reader(view), anchor(view.logits)
        weights = torch.cat([rows.weights * ~held_out, rows.weights[None]])
        others, used, wide = [], None, view.features.shape[1] > _JOINT_COLUMNS
        if wide or ranks.first(lambda: _continuous_columns(view.features)) > _RIDGE_COLUMNS:
            term, values = fit_ridge(rows, anchor, weights, ranks)
            others.append(FixedLearner("ridge", term, values[:-1], tuned_on_all_rows=False))
            if wide:
                used = self._screen(columns, anchored + (values[:-1] * held_out).sum(0))
        self.additive: Additive
        self.additive, logits = fit_additive(rows, columns, used, anchor, held_out, ranks)
        self._logits, self._effects = logits[-1], {}
        if apart:
            effects, values = fit_levels(rows, apart, anchor, logits, weights, ranks)
            others.append(FixedLearner("levels", effects.to(values.device), values[:-1]))
            self._effects = dict(zip(apart, effects.table(view.codes).T, strict=True))
        self.curves = FixedLearner("curves", self.additive, logits[:-1] - anchored)
        self.learners = [self.curves, *others]

    def level_scores(self) -> LevelTable | None:
        """Each level's mean logit, by which trees can split a category as they would a number."""
        rows, scores = self.rows, {}
        for column, size in enumerate(self._sizes):
            effects = self._effects.get(column, torch.zeros_like(self._logits))
            parts = torch.stack(
                [self._logits - self.additive.anchor.center, effects, effects * 0 + 1]
            )
            codes = rows.view.codes[:, column]
            logit, effect, count = sum_by_level(parts * rows.weights, codes, size, self.ranks)
            scores[column] = (logit + effect * (count >= _SCORED_ROWS)) / (count + 1)
        return LevelTable.of(scores) if scores else None

    def _screen(self, columns: Tensor, logits: Tensor) -> Tensor:
        """The columns whose value or size goes with the residuals, far beyond chance.

        They are chosen on all the rows, so one that chance let in would look good when held out.
        """
        rows, probs = self.rows, logits.sigmoid()
        residuals, variances = (
            rows.weights * (rows.target - probs),
            rows.weights * probs * (1 - probs),
        )
        encoder = self.ranks.first(lambda: Standardized.fit(columns))
        parts = []
        for own, part in Encoded(encoder, columns, cache=False):
            shapes, spread = torch.stack([part, part.abs()]).clamp_(-3, 3), variances[own]
            parts.append(
                torch.stack([residuals[own] @ shapes, spread @ shapes, spread @ shapes**2])
            )
        slopes, means, squares = self.ranks.sum(torch.stack(parts).sum(0))
        bias, total = self.ranks.sum(torch.stack([residuals.sum(), variances.sum()]))
        noise = (squares - means**2 / total).clamp(min=0) + 1
        scores = ((slopes - means * bias / total) ** 2 / noise).amax(0).cpu()
        best = scores.topk(_SCREENED_COLUMNS)
        used = torch.zeros(len(scores), dtype=torch.bool)
        used[best.indices[best.values > 2 * math.log(2 * len(scores)) + 2]] = True
        used[: len(scores) - rows.view.features.shape[1]] = used[-1] = True  # indicators and logit
        return used


def _fitted_apart(sizes: list[int]) -> dict[int, int]:
    apart, budget = {}, _JOINT_BUDGET
    for column in sorted(range(len(sizes)), key=sizes.__getitem__):
        budget -= sizes[column]
        if sizes[column] > _JOINT_LEVELS or budget < 0:
            apart[column] = sizes[column]
    return apart


def _continuous_columns(features: Tensor) -> int:
    """How many columns show more than two values."""
    sample = features[:: 1 + len(features) // 256]
    return int(((sample > sample.amin(0)) & (sample < sample.amax(0))).any(0).sum())
