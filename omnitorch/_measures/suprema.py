"""Suprema of Σ w(value) · residual over classes of weight functions w, as means.

Each takes `Levels` and returns one number for each leading index of the residuals.
"""

import numpy as np

from omnitorch._measures.envelope import envelope_at_half
from omnitorch._measures.levels import Levels


def running_sum(amounts: np.ndarray) -> np.ndarray:
    """The sum below each of the k + 1 cuts of k levels."""
    sums = np.zeros((*amounts.shape[:-1], amounts.shape[-1] + 1))
    np.cumsum(amounts, axis=-1, out=sums[..., 1:])
    return sums


def threshold_sums(levels: Levels) -> np.ndarray:
    """Σ Th · residual at each cut, where Th is +1 below the cut and −1 above it."""
    sums = running_sum(levels.residuals)
    sums -= sums[..., -1:] / 2
    sums *= 2
    return sums


def over_thresholds(levels: Levels) -> np.ndarray:
    sums = threshold_sums(levels)
    return np.maximum(sums.max(-1), -sums.min(-1)) / levels.total


def over_proper_losses(levels: Levels) -> np.ndarray:
    """Over w = Δℓ for every proper loss ℓ with values in [−1, 1].

    Such a loss is a term in the outcome plus a mixture of V-shaped losses, whose bounds allow a
    mass of 2 with mean 1/2. The best mixture is therefore a concave envelope at 1/2.
    """
    sums = threshold_sums(levels)
    bias = np.abs(sums[..., -1])
    # A level ends two intervals, and the higher one counts. At 0 and 1 the sums are ±bias.
    heights = np.maximum(sums[..., :-1], sums[..., 1:])
    rising = envelope_at_half(levels.values, heights, bias)
    np.negative(np.minimum(sums[..., :-1], sums[..., 1:], out=heights), out=heights)
    return 2 * np.maximum(rising, envelope_at_half(levels.values, heights, bias)) / levels.total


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
