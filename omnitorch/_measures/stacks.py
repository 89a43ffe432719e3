"""The levels of many outputs at once, so that a small batch of many classes needs no loop.

In a stack every output has its own values, equally many. A value may repeat, or belong to no row,
with a residual of 0. That is harmless to the statistics in `STACKABLE`, which are linear in the
residuals' scale and ignore the mass: a stack's total is 1, so they give sums.
"""

import numpy as np

from omnitorch._measures import suprema
from omnitorch._measures.levels import Levels, on_host
from omnitorch._measures.predictions import Predictions

STACKABLE = (
    suprema.over_thresholds,
    suprema.over_proper_losses,
    suprema.over_all_functions,
    suprema.over_single_levels,
    suprema.over_rising_functions,
)


def sorted_stack(rows: Predictions) -> Levels:
    """Each output's rows in order, with the residuals of tied rows on the first of them."""
    keys = on_host(rows.preds.T.contiguous())
    order = np.argsort(keys) + keys.shape[1] * np.arange(len(keys))[:, None]
    values = keys.take(order).astype(np.float64, copy=False)
    residuals = on_host(rows.residuals.T.contiguous()).take(order)
    first = np.ones(values.shape, dtype=bool)
    np.not_equal(values[:, 1:], values[:, :-1], out=first[:, 1:])
    if not first.all():
        pooled = np.zeros_like(residuals)
        pooled[first] = np.add.reduceat(residuals.ravel(), np.flatnonzero(first))
        residuals = pooled
    return Levels(values, np.ones(1), residuals)


def binned_stack(sums: np.ndarray) -> Levels:
    """From (outputs, 3, bins) histograms. An empty bin repeats the value before it."""
    weighted, mass, positives = sums.transpose(1, 0, 2)
    means = np.divide(weighted, mass, out=np.zeros_like(mass), where=mass > 0)
    return Levels(np.maximum.accumulate(means.clip(0, 1), axis=1), np.ones(1), positives - weighted)
