"""Pooling rows by a value: exactly, by sorting, or in a fixed number of bins.

This runs in NumPy whatever the rows' device: on the CPU it sorts and counts faster than torch, and
its sums are in float64 and in a fixed order everywhere.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral

import numpy as np
from torch import Tensor

from omnitorch._core import checks
from omnitorch._measures.predictions import Predictions, checked_total

_MAX_BINS = 2**24
_CACHED_ROWS = 2**16  # rows whose temporaries stay in the processor's cache


@dataclass
class Levels:
    """Distinct values in increasing order, each with its rows' weight and weighted residual.

    `residuals` may have leading dimensions: the audit measures many simulated outcomes at once.
    """

    values: np.ndarray
    mass: np.ndarray
    residuals: np.ndarray

    @cached_property
    def total(self) -> float:
        return checked_total(self.mass.sum())

    @property
    def positives(self) -> np.ndarray:
        """The weight of outcome 1, if the values are the predictions."""
        return self.residuals + self.mass * self.values


def run_starts(ordered: np.ndarray) -> np.ndarray:
    """Where each run of equal values begins."""
    first = np.ones(len(ordered), dtype=bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return np.flatnonzero(first)


def pool(values: Tensor, mass: Tensor, amounts: Tensor) -> Levels:
    """Sum `mass` and `amounts` over the rows of each distinct value. Weightless rows go."""
    keys, weights, sums = (column.cpu().numpy() for column in (values.double(), mass, amounts))
    if not weights.all():
        keys, weights, sums = (column[weights > 0] for column in (keys, weights, sums))
    checked_total(len(keys))
    order = np.argsort(keys)
    keys = keys[order]
    starts = run_starts(keys)
    weights, sums = (np.add.reduceat(column[order], starts) for column in (weights, sums))
    return Levels(keys[starts], weights, sums)


def _pool_unweighted(preds: np.ndarray, labels: np.ndarray) -> Levels:
    """Floats in [0, 1] sort as their bit patterns do, and leave a bit free for the label."""
    checked_total(len(preds))
    keys = preds.view(f"u{preds.itemsize}") << 1  # this also turns -0.0 into 0.0
    keys |= labels
    keys.sort()
    ones = np.zeros(len(keys) + 1, dtype=np.int32 if len(keys) < 2**31 else np.int64)
    np.bitwise_and(keys, 1, out=ones[1:], casting="unsafe")
    np.cumsum(ones, out=ones)
    keys >>= 1
    edges = np.ones(len(keys) + 1, dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=edges[1:-1])
    cuts = np.flatnonzero(edges)
    values = keys.take(cuts[:-1]).view(preds.dtype).astype(np.float64, copy=False)
    mass = np.diff(cuts)
    residuals = mass * values
    np.subtract(np.diff(ones.take(cuts)), residuals, out=residuals)
    return Levels(values, mass, residuals)


def check_bins(bins: int | None) -> None:
    if bins is None:
        return
    if isinstance(bins, bool) or not isinstance(bins, Integral) or not 1 <= bins <= _MAX_BINS:
        raise ValueError(f"bins must be None or a whole number from 1 to {_MAX_BINS}, not {bins!r}")


def on_host(values: Tensor) -> np.ndarray:
    return checks.as_floats(values).cpu().numpy()


def bin_index(values: np.ndarray, bins: int) -> np.ndarray:
    """Bin i of [0, 1] is [i / bins, (i + 1) / bins); the last one includes 1."""
    if bins & (bins - 1):  # only a power of two multiplies without rounding
        values = values.astype(np.float64, copy=False)
    index = (values * bins).astype(np.int16 if bins < 2**14 else np.int32)
    index -= index == bins
    return index


def histogram(values: Tensor, rows: Predictions, bins: int) -> np.ndarray:
    """(3, bins) sums, which add over batches: weight × value, weight, and weight of outcome 1.

    (N, k) values give (k, 3, bins).
    """
    keys, labels = on_host(values), rows.labels.cpu().numpy()
    weights = None if rows.weights is None else on_host(rows.entry_mass.expand_as(values))
    size = 2 * bins * rows.width
    sums, step = np.zeros((2, size)), max(_CACHED_ROWS // rows.width, bins)
    for start in range(0, len(keys), step):
        part = slice(start, start + step)
        index = bin_index(keys[part], bins)
        index += index
        index += labels[part]
        slots = index.astype(np.intp)
        if rows.width > 1:
            slots += np.arange(0, size, 2 * bins)
        mass = None if weights is None else weights[part]
        amounts = keys[part].astype(np.float64) if mass is None else keys[part] * mass
        sums[0] += np.bincount(slots.ravel(), amounts.ravel(), size)
        sums[1] += np.bincount(slots.ravel(), None if mass is None else mass.ravel(), size)
    split = sums.reshape(2, *values.shape[1:], bins, 2)
    return np.stack([*(split[..., 0] + split[..., 1]), split[1, ..., 1]], axis=-2)


def from_histogram(sums: np.ndarray) -> Levels:
    """Each bin that has rows becomes one level, at the bin's mean value."""
    weighted, mass, positives = sums.compress(sums[1] > 0, axis=1)
    checked_total(mass.sum())
    # Rounding must not put two neighbouring means out of order.
    means = np.maximum.accumulate((weighted / mass).clip(0, 1))
    return Levels(means, mass, positives - weighted)


def levels_of(rows: Predictions) -> Levels:
    """The rows pooled by prediction."""
    preds, labels = rows.preds, rows.labels
    if rows.weights is not None:
        kept = rows.weights > 0
        if not bool((rows.weights == kept).all()):
            return pool(preds, rows.mass, rows.residuals)
        preds, labels = preds[kept], labels[kept]
    return _pool_unweighted(preds.contiguous().cpu().numpy(), labels.cpu().numpy())


def pools(rows: Predictions, scores: Tensor, as_predictions: bool) -> Iterator[Levels]:
    """The rows pooled by each column of `scores`, one at a time.

    With `as_predictions`, the rows' own levels come first, and each score takes the place of the
    prediction in its residuals.
    """
    if as_predictions:
        yield levels_of(rows)
    for score in scores.T:
        if as_predictions:
            yield levels_of(replace(rows, preds=checks.as_floats(score)))
        else:
            yield pool(score, rows.mass, rows.residuals)


def check_scores(scores: Tensor) -> None:
    checks.within(scores, "with bins, scores", 0, 1)


def histograms(rows: Predictions, scores: Tensor, as_predictions: bool, bins: int) -> np.ndarray:
    """The histograms from which `from_histogram` gives the binned form of `pools`.

    They are (pools, 3, bins), or (k, pools, 3, bins) for k outputs.
    """
    check_scores(scores)
    found = [histogram(rows.preds, rows, bins)] if as_predictions else []
    for score in scores.unbind(1):
        if score.ndim < rows.preds.ndim:
            score = score[:, None].expand_as(rows.preds)
        found.append(histogram(score, rows, bins))
        if not as_predictions:
            shift = on_host(rows.entry_mass * (score - rows.probs))
            slots = bin_index(on_host(score), bins) + bins * np.arange(rows.width)
            shifts = np.bincount(slots.ravel(), shift.ravel(), bins * rows.width)
            found[-1][..., 2, :] += shifts.reshape(*score.shape[1:], bins)
    return np.stack(found, axis=-3)
