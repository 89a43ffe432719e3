"""Columns as one byte for each row, which is all that a tree needs of them."""

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import thinned
from omnitorch._oracles.encoding import distinct, quantile_edges

BINS = 256
_COLUMNS_AT_ONCE = 16


def place_cuts(features: Tensor) -> Tensor:
    """(d, `BINS`) increasing cuts at each column's quantiles. The last is infinite.

    A column with few values repeats its cuts, so that its values lie far apart among the bins.
    """
    sample = thinned(features).cpu()
    cuts = np.full((sample.shape[1], BINS), np.inf, dtype=sample.numpy().dtype)
    for own, column in zip(cuts, np.sort(sample.T.contiguous().numpy(), axis=1), strict=True):
        values, counts = distinct(column)
        below = quantile_edges(values, counts, BINS - 1)[:-1]
        if len(below):
            # Halfway to the next value, so that rounding in the base model moves no row across.
            above = values[values.searchsorted(below) + 1]
            middle = below / 2 + above / 2
            places = np.arange(BINS - 1) * len(below) // (BINS - 1)
            own[:-1] = np.where(middle < above, middle, below)[places]
    return torch.from_numpy(cuts)


def bin_columns(features: Tensor, cuts: Tensor) -> Tensor:
    """(d, N) bytes: a row's bin is above b exactly if its value is above ``cuts[column, b]``."""
    bins = features.new_empty(features.shape[::-1], dtype=torch.uint8)
    parts = (part.split(_COLUMNS_AT_ONCE) for part in (bins, cuts, features.T))
    for own, edges, values in zip(*parts, strict=True):
        own.copy_(torch.searchsorted(edges, values.contiguous(), out_int32=True))
    return bins
