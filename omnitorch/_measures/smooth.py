"""The exact supremum over 1-Lipschitz weight functions, in O(k log k) for k levels."""

import numpy as np

from omnitorch._measures.levels import Levels, run_starts

_CACHED_POINTS = 2**15  # points whose temporaries stay in the processor's cache


def over_lipschitz_functions(levels: Levels) -> np.ndarray:
    """sup Σ w(value) · residual over 1-Lipschitz w: [0, 1] → [−1, 1], as a mean.

    Flip signs so that the total residual R is not negative. Then w rises until it touches 1 and,
    spanning at most 1, never meets −1. The dual of the linear programme that remains is

        R + min Σ gap_i · |C_i − M_i|   over   0 ≤ M_1 ≤ … ≤ M_{k−1} ≤ R,

    where C is the running sum of residuals: an isotonic regression in the weighted ℓ1 norm.
    """
    sums = np.cumsum(levels.residuals, axis=-1)
    sums *= np.where(sums[..., -1:] < 0, -1, 1)
    total, sums = sums[..., -1], sums[..., :-1]
    if sums.size == 0:
        return total / levels.total
    fitted = _isotonic_medians(sums.clip(0, total[..., None]), levels.values)
    return (total + np.abs(sums - fitted) @ np.diff(levels.values)) / levels.total


def _isotonic_medians(targets: np.ndarray, places: np.ndarray) -> np.ndarray:
    """The non-decreasing fit along the last axis, under the weights diff(places).

    Some optimal fit uses only the targets' values, so it is found as their ranks, bit by bit.
    """
    width = targets.shape[-1]
    flat = targets.reshape(-1, width)
    bits = (width - 1).bit_length()
    order = np.argsort(flat, axis=-1)
    # Each problem gets ranks of its own, so all of them can be solved as one sequence.
    offsets = np.arange(len(flat))[:, None] << bits
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, offsets + np.arange(width), axis=-1)
    # Whole numbers keep the running sums exact; the rounding is below 2^-60 for each gap.
    gaps = np.diff((places * 2.0**60).astype(np.int64))
    fitted = np.repeat(offsets, width)
    _refine(fitted, ranks.ravel(), np.tile(gaps, len(flat)), bits)
    chosen = (fitted.reshape(-1, width) - offsets).clip(max=width - 1)
    rows = np.arange(len(flat))[:, None]
    return flat[rows, order[rows, chosen]].reshape(targets.shape)


def _refine(fitted: np.ndarray, ranks: np.ndarray, gaps: np.ndarray, bits: int) -> None:
    """Settle the last `bits` bits of the fitted ranks, in place.

    Points that agree on the higher bits form a run. Its tail gets the next bit, from wherever
    that leaves the least weight on the wrong side. Runs never interact again.
    """
    for bit in reversed(range(bits)):
        starts = run_starts(fitted)
        if len(fitted) > _CACHED_POINTS and len(starts) > 1:
            middle = starts[len(starts) // 2]
            for part in (slice(middle), slice(middle, None)):
                _refine(fitted[part], ranks[part], gaps[part], bit + 1)
            return
        steps = gaps * (2 * (ranks >= fitted + (1 << bit)).view(np.int8) - 1)
        after = np.cumsum(steps)
        lengths = np.diff(starts, append=len(fitted))
        # Measured from each run's start, so that the wrap-around of a long sum cancels.
        after -= np.repeat(after[starts] - steps[starts], lengths)
        least = np.minimum.reduceat(after, starts)
        at_least = np.flatnonzero(after == np.repeat(least, lengths))
        splits = np.where(least < 0, at_least[np.searchsorted(at_least, starts)] + 1, starts)
        tails = np.arange(len(fitted)) >= np.repeat(splits, lengths)
        fitted += tails.astype(np.int64) << bit
