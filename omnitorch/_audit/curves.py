"""The few hundred numbers that a report keeps for its plots."""

from dataclasses import dataclass

import numpy as np

from omnitorch._audit.simulation import Simulation, quantile_cells
from omnitorch._measures import Levels, loss_below, running_sum

_POINTS = 12  # of the reliability diagram


@dataclass
class Curves:
    cells: Levels
    residual_band: np.ndarray  # (2, cells + 1): the running sum's range at each cut
    residual_limit: float  # under noise, the whole running sum stays within this
    reliability: np.ndarray  # (4, points): predicted, observed, and the range of noise
    cuts: np.ndarray
    costs: list[np.ndarray]  # of the predictions, the competitors and the best constant
    competitors: list[str]
    outcome: str | None


def trace(
    simulation: Simulation,
    levels: Levels,
    competitors: dict[str, Levels],
    level: float,
    outcome: str | None,
) -> Curves:
    cells = simulation.observed
    farthest = simulation.draws(lambda drawn: np.abs(running_sum(drawn.residuals)).max(-1))

    points = np.searchsorted(quantile_cells(cells, _POINTS), cells.values)
    members = points[:, None] == np.unique(points)
    mass = cells.mass @ members
    predicted = (cells.mass * cells.values) @ members / mass
    chance = simulation.band(lambda residuals: residuals @ members, level)
    gaps = np.vstack([np.zeros_like(mass), cells.residuals @ members, chance]) / mass

    # Rare outcomes leave all the interest near 0, so the predictions' own quantiles are added.
    cuts = np.union1d(np.linspace(0, 1, 201), quantile_cells(cells, 200))
    rate = levels.positives.sum() / levels.total
    costs = [
        loss_below(model, cuts) / model.total + cuts * (1 - rate)
        for model in (levels, *competitors.values())
    ]
    return Curves(
        cells,
        simulation.band(running_sum, level) / cells.total,
        float(np.quantile(farthest, 1 - level)) / cells.total,
        (predicted + gaps).clip(0, 1),
        cuts,
        [*costs, np.minimum(cuts * (1 - rate), (1 - cuts) * rate)],
        list(competitors),
        outcome,
    )
