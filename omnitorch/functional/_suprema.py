"""Suprema of Σ w(value) · residual over classes of weight functions w, as means.

Each takes `Levels` and returns one number for each leading index of the residuals.
"""

import numpy as np

from omnitorch.functional._levels import Levels


def running_sum(amounts: np.ndarray) -> np.ndarray:
    """The sum below each of the k + 1 cuts of k levels."""
    sums = np.zeros((*amounts.shape[:-1], amounts.shape[-1] + 1))
    np.cumsum(amounts, axis=-1, out=sums[..., 1:])
    return sums


def interval_ends(values: np.ndarray) -> np.ndarray:
    """Cut i lies anywhere in the closed interval from entry i to entry i + 1."""
    return np.concatenate([[0.0], values, [1.0]])


def threshold_sums(levels: Levels) -> np.ndarray:
    """Σ Th · residual at each cut, where Th is +1 below the cut and −1 above it."""
    sums = running_sum(levels.residuals)
    half = sums[..., -1:] / 2
    sums -= half
    sums *= 2
    return sums


def over_thresholds(levels: Levels) -> np.ndarray:
    sums = threshold_sums(levels)
    return np.maximum(sums.max(-1), -sums.min(-1)) / levels.total


def envelope_at_half(places: np.ndarray, heights: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The upper concave envelope, at 1/2, of the points and of (0, floor) and (1, floor).

    Quickhull, following only the edge above 1/2: the point farthest above the current chord is
    a vertex and replaces the end on its side, and points below the chord are dropped.
    """
    shape = heights.shape[:-1]
    heights = heights.reshape(-1, len(places))
    every = np.arange(len(heights))
    x0, x1 = np.zeros(len(heights)), np.ones(len(heights))
    y0 = y1 = np.broadcast_to(floor, shape).reshape(-1)
    slack = 1e-15 * np.maximum(heights.max(-1), np.abs(y0))  # rounding alone must not move a chord
    while True:
        slope = (y1 - y0) / (x1 - x0)
        excess = heights - y0[:, None] - slope[:, None] * (places - x0[:, None])
        best = excess.argmax(-1)
        x, y = places[best], heights[every, best]
        moves = (excess[every, best] > slack) & (x0 <= x) & (x <= x1) & ((x != x1) | (y > y1))
        if not moves.any():
            return (y0 + slope * (0.5 - x0)).reshape(shape)
        left, right = moves & (x <= 0.5), moves & (x > 0.5)
        x0, y0 = np.where(left, x, x0), np.where(left, y, y0)
        x1, y1 = np.where(right, x, x1), np.where(right, y, y1)
        above = np.flatnonzero((excess[moves] > 0).any(0))
        places, heights = places[above], heights[:, above]


def _may_be_vertices(heights: np.ndarray, block: int = 256) -> np.ndarray:
    """Indices that include every vertex of the upper envelope of points in increasing order.

    A vertex is a running maximum from the left or from the right, so only blocks that hold one
    are kept. This spares the envelope most of a long random walk.
    """
    peaks = np.maximum.reduceat(heights, np.arange(0, len(heights), block))
    rising, falling = np.maximum.accumulate(peaks), np.maximum.accumulate(peaks[::-1])[::-1]
    blocks = np.flatnonzero((peaks == rising) | (peaks == falling))
    indices = (blocks[:, None] * block + np.arange(block)).ravel()
    return indices[indices < len(heights)]


def over_proper_losses(levels: Levels) -> np.ndarray:
    """Over w = Δℓ for every proper loss ℓ with values in [−1, 1].

    Such a loss is a term in the outcome plus a mixture of V-shaped losses, whose bounds allow a
    mass of 2 with mean 1/2. The best mixture is therefore a concave envelope at 1/2.
    """
    sums = threshold_sums(levels)
    bias = np.abs(sums[..., -1])
    ends = interval_ends(levels.values)
    found = []
    for heights in (sums, -sums):
        cuts = _may_be_vertices(heights) if heights.ndim == 1 else np.arange(len(ends) - 1)
        places = np.concatenate([ends[cuts], ends[cuts + 1]])
        found.append(envelope_at_half(places, np.tile(heights[..., cuts], 2), bias))
    return 2 * np.maximum(*found) / levels.total


def over_all_functions(levels: Levels) -> np.ndarray:
    return np.abs(levels.residuals).sum(-1) / levels.total


def over_single_levels(levels: Levels) -> np.ndarray:
    return np.abs(levels.residuals).max(-1) / levels.total


def over_rising_functions(levels: Levels) -> np.ndarray:
    """Over non-decreasing w with values in [0, 1]."""
    below = running_sum(levels.residuals)
    return np.abs(below[..., -1:] - below).max(-1) / levels.total


def over_bounded_variation(levels: Levels) -> np.ndarray:
    """Over w with values in [−2, 2] and variation at most 2.

    The best w sits at a bound but for one dip: of depth 2 at an end, or of depth 1 inside.
    """
    found = []
    for below in (sums := running_sum(levels.residuals), -sums):
        total = below[..., -1]
        at_an_end = np.maximum(-below.min(-1), below.max(-1) - total)
        inside = (np.maximum.accumulate(below, axis=-1) - below).max(-1)
        found.append(2 * total + np.maximum(2 * at_an_end, inside))
    return np.maximum(*found) / levels.total
