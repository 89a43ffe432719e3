"""An effect for every level of a category, however many levels it has.

Each category has one ridge penalty, chosen by marginal likelihood, so a level with few rows keeps
an effect near 0. The categories are fitted in turn (backfitting), at two sums by level each.
"""

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored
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

    def forward(self, view: View) -> Tensor:
        trunk = self.anchor.trunk(self.anchor(view.logits))
        return self.table(view.codes).sum(1) + self.line[0] * trunk + self.line[1]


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
    logits: Tensor,
    weights: Tensor,
    ranks: Ranks,
) -> tuple[LevelEffects, Tensor]:
    """The last copy's effects, and what each copy's add to its logits.

    Args:
        sizes: The number of levels of each category that gets effects.
        logits: (copies, N), where each copy starts. The last trains on all the rows.
        weights: (copies, N), 0 for the rows that a copy leaves out.
    """
    start, logits = logits, logits.clone()
    effects = {column: logits.new_zeros(len(logits), size) for column, size in sizes.items()}
    variances = dict.fromkeys(sizes, _FIRST_VARIANCE)
    trunk = anchor.trunk(anchor(rows.view.logits))
    design = torch.stack([trunk, torch.ones_like(trunk)])
    lines = logits.new_zeros(len(logits), len(design))

    def moments() -> Tensor:
        probs = logits.sigmoid()
        return torch.stack([rows.target - probs, probs * (1 - probs)]).mul_(weights)

    for _ in range(_SWEEPS):
        for column, effect in effects.items():
            codes = rows.view.codes[:, column].contiguous()
            slope, curvature = sum_by_level(moments(), codes, sizes[column], ranks)
            pull = slope + curvature * effect
            variances[column] = _likeliest_variance(pull[-1], curvature[-1], variances[column])
            step = pull / (curvature + 1 / variances[column]) - effect
            effect += step.clamp_(-_LARGEST_STEP, _LARGEST_STEP)
            logits += torch.nn.functional.pad(step, (1, 0)).index_select(1, codes + 1)
        slope, curvature = moments()
        products = (design[:, None] * design).flatten(0, 1)
        sums = ranks.sum(torch.cat([slope @ design.T, curvature @ products.T], dim=1)).cpu()
        system = sums[:, 2:].unflatten(1, (2, 2)).double() + torch.eye(2)
        step = torch.linalg.solve(system, sums[:, :2].double()).to(lines).clamp(-0.5, 0.5)
        lines += step
        logits += step @ design
    table = LevelTable.of({column: effect[-1] for column, effect in effects.items()})
    return LevelEffects(table, anchor, lines[-1].clone()), logits - start


def _likeliest_variance(pull: Tensor, curvature: Tensor, variance: float) -> float:
    """MacKay's updates, on the quadratic model of the likelihood."""
    for _ in range(_PENALTY_UPDATES):
        precision = curvature + 1 / variance
        updated = (pull / precision).square().sum() / (curvature / precision).sum().clamp(min=1e-12)
        variance = float(updated.clamp(*_VARIANCE_RANGE))
    return variance
