"""The exact threshold and proper errors of many rows, without sorting most of them.

Both depend only on the extremes of S, the sum of Th · (y − p) as the cut moves. A histogram gives
S at every bin's edge and bounds it inside the bin. Only the bins whose bounds could change the
answer are then opened and sorted.
"""

import numpy as np
import torch

from omnitorch._measures.envelope import edge_at_half
from omnitorch._measures.levels import bin_index, histogram, levels_of, on_host
from omnitorch._measures.predictions import Predictions, checked_total
from omnitorch._measures.suprema import running_sum

MANY_ROWS = 2**15
_SEARCH_BINS = 2**13  # a power of two, so that the edges are exact


class _Walk:
    """Points (place, S) known so far, and the range of S in each bin that is still closed."""

    def __init__(self, rows: Predictions) -> None:
        weighted, mass, positives = histogram(rows.preds, rows, _SEARCH_BINS)
        self.rows, self.total = rows, checked_total(mass.sum())
        self.edges = np.arange(_SEARCH_BINS + 1) / _SEARCH_BINS
        self.residuals = positives - weighted
        below = running_sum(self.residuals)
        self.bias = below[-1]
        self.places, self.sums = self.edges, 2 * below - self.bias
        self.highest = self.sums[:-1] + 2 * positives * (1 - self.edges[:-1])
        self.lowest = self.sums[:-1] - 2 * (mass - positives) * self.edges[1:]
        self.closed = mass > 0
        self.homes = bin_index(on_host(rows.preds), _SEARCH_BINS)

    def open(self, bins: np.ndarray) -> bool:
        """Add every point of those bins. Says whether any of them was still closed."""
        bins = bins & self.closed
        if not bins.any():
            return False
        self.closed &= ~bins
        wanted = np.flatnonzero(bins.take(self.homes))
        levels = levels_of(self.rows.select(torch.from_numpy(wanted)))
        skipped = running_sum(np.where(bins, 0, self.residuals))[
            bin_index(levels.values, _SEARCH_BINS)
        ]
        after = 2 * (np.cumsum(levels.residuals) + skipped) - self.bias
        self.places = np.concatenate([self.places, levels.values, levels.values])
        self.sums = np.concatenate([self.sums, after - 2 * levels.residuals, after])
        return True


def threshold_error(rows: Predictions) -> float:
    walk = _Walk(rows)
    walk.open(np.maximum(walk.highest, -walk.lowest) > np.abs(walk.sums).max())
    return np.abs(walk.sums).max() / walk.total


def proper_error(rows: Predictions) -> float:
    """Open bins until none can reach above the envelope's edge, for either sign of S."""
    walk = _Walk(rows)
    floor, offsets = np.abs(walk.bias), np.stack([walk.edges[:-1], walk.edges[1:]]) - 0.5
    while True:
        edges = [edge_at_half(walk.places, sign * walk.sums, floor) for sign in (1, -1)]
        best = max(value for value, _ in edges)
        # The lower of the two lines may rise to the answer without changing it.
        lines = [best + (slope * offsets).min(0) for _, slope in edges]
        if not walk.open((walk.highest > lines[0]) | (-walk.lowest > lines[1])):
            return 2 * best / walk.total
