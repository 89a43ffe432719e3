"""An effect for every level of a category, however many levels it has.

Each category has one ridge penalty, chosen by marginal likelihood, so a level with few rows keeps
an effect near 0. The categories are fitted in turn (backfitting), at two sums by level each.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from omnitorch._core import Likelihood, Ranks, Stored, by_output
from omnitorch._data import Rows, View
from omnitorch._fit.anchor import Anchor
from omnitorch._fit.reading import LevelTable

_SWEEPS = 6
_PENALTY_UPDATES = 4
_FIRST_VARIANCE = 0.05
_VARIANCE_RANGE = (1e-6, 25.0)
_LARGEST_STEP = 1.5  # a Newton step overshoots where probabilities are near 0 or 1


class LevelEffects(Stored, tag="level_effects"):
    """The sum of a row's effects, and a line in the anchor, which they partly replace."""

    table: LevelTable
    anchor: Anchor
    line: Tensor

    def __init__(self, table: LevelTable, anchor: Anchor, line: Tensor) -> None:
        super().__init__(table=table, anchor=anchor, line=line)

    def forward(self, view: View, anchored: Tensor) -> Tensor:
        slope, offset = self.line.split(1, dim=1)
        return self.table(view.codes).sum(1).T + slope * self.anchor.trunk(anchored) + offset


def level_counts(codes: Tensor, ranks: Ranks) -> list[int]:
    """How many codes each category uses, on any rank."""
    sizes = torch.zeros(ranks.count, codes.shape[1], dtype=torch.int64)
    sizes[ranks.index] = codes.amax(0).cpu() + 1
    return [int(size) for size in ranks.sum(sizes).amax(0)]


def sum_by_level(values: Tensor, codes: Tensor, levels: int, ranks: Ranks) -> Tensor:
    """(..., levels) sums of (..., N) values. Rows of an unseen level are left out."""
    sums = values.new_zeros(*values.shape[:-1], levels + 1)
    return ranks.sum(sums.scatter_add_(-1, (codes + 1).expand_as(values), values)[..., 1:])


def fit_levels(
    rows: Rows,
    sizes: dict[int, int],
    anchor: Anchor,
    start: Tensor,
    weights: Tensor,
    ranks: Ranks,
) -> tuple[LevelEffects, Tensor]:
    """The last copy's effects, and what each copy's add to its scores.

    Args:
        sizes: The number of levels of each category that gets effects.
        start: (copies, k, N), each copy's scores so far. The last trains on all the rows.
        weights: (copies, 1, N), 0 for the rows that a copy leaves out.
    """
    likelihood, target, scores = (
        anchor.likelihood,
        by_output(rows.target),
        start.contiguous().clone(),
    )
    effects = {column: start.new_zeros(*start.shape[:2], size) for column, size in sizes.items()}
    variances = {column: start.new_full((len(target), 1), _FIRST_VARIANCE) for column in sizes}
    trunk = anchor.trunk(anchor(by_output(rows.view.logits)))
    design = torch.stack([trunk, torch.ones_like(trunk)], dim=2)
    products = (design[..., None] * design[..., None, :]).flatten(2)
    lines = start.new_zeros(*start.shape[:2], 2)

    def moments() -> Tensor:
        probs = likelihood.probs(scores)
        return torch.stack([target - probs, probs * (1 - probs)]).mul_(weights)

    for _ in range(_SWEEPS):
        for column, effect in effects.items():
            codes = rows.view.codes[:, column].contiguous()
            slope, curvature = sum_by_level(moments(), codes, sizes[column], ranks)
            pull = slope[-1] + curvature[-1] * effect[-1]
            variance = _likeliest_variance(pull, curvature[-1], variances[column], likelihood)
            variances[column] = variance
            step = (slope - effect / variance) / (likelihood.coupling * curvature + 1 / variance)
            effect += step.clamp_(-_LARGEST_STEP, _LARGEST_STEP)
            scores += pad(step, (1, 0)).flatten(0, 1).index_select(1, codes + 1).view_as(scores)
        slope, curvature = moments().transpose(1, 2)
        sums = ranks.sum(torch.cat([slope @ design, curvature @ products], dim=2)).cpu().double()
        system = likelihood.coupling * sums[..., 2:].unflatten(2, (2, 2)) + torch.eye(2)
        step = torch.linalg.solve(system, sums[..., :2, None])[..., 0].to(lines).clamp(-0.5, 0.5)
        lines += step.transpose(0, 1)
        scores += (step @ design.mT).transpose(0, 1)
    table = LevelTable.of({column: effect[-1] for column, effect in effects.items()})
    return LevelEffects(table, anchor, lines[-1].clone()), scores - start


def _likeliest_variance(
    pull: Tensor, curvature: Tensor, variance: Tensor, likelihood: Likelihood
) -> Tensor:
    """MacKay's updates, on the quadratic model of the likelihood. Classes share one variance."""
    for _ in range(_PENALTY_UPDATES):
        precision = curvature + 1 / variance
        sums = torch.stack([(pull / precision).square(), curvature / precision])
        squares, determined = likelihood.pool(sums.sum(2, keepdim=True))
        variance = (squares / determined.clamp(min=1e-12)).clamp(*_VARIANCE_RANGE)
    return variance
