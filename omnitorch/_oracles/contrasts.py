"""Differences between correlated columns, as more columns for trees to split on.

Where two columns rise together, what matters is often how one stands to the other: rooms for each
household, or the distance from a coast that runs diagonally. Splits on single columns need many
steps to follow that. The pairs are chosen without the outcomes, so they cannot fit their noise.
"""

import torch
from torch import Tensor

from omnitorch._core import Stored, thinned
from omnitorch._oracles.encoding import Raw

_SAMPLE_ROWS = 4096
_MOST_PAIRS = 8
_LEAST_CORRELATION, _MOST_CORRELATION = 0.5, 0.9999
_FEWEST_VALUES = 20
_MOST_COLUMNS = 64  # beyond this it is an embedding, of whose many pairs none stands out
_SKEW_GAIN = 0.5
"""A column is taken by its logarithm, which makes differences ratios, if that evens it so much."""


class Contrasts(Stored, tag="contrasts"):
    """The features, and then a sum of two standardised columns for each pair.

    Each field has the pairs' first members and then their second. A column with a positive ``pads``
    is taken as log(1 + (x − origin) / pad), and any other as x − origin.
    """

    columns: Tensor
    origins: Tensor
    pads: Tensor
    scales: Tensor

    def __init__(self, columns: Tensor, origins: Tensor, pads: Tensor, scales: Tensor) -> None:
        super().__init__(columns=columns, origins=origins, pads=pads, scales=scales)

    def forward(self, features: Tensor) -> Tensor:
        picked = features.to(self.origins.dtype).T.index_select(0, self.columns)
        parts = _evened(picked, self.origins[:, None], self.pads[:, None]) * self.scales[:, None]
        first, second = parts.chunk(2)
        # Column by column in memory, which is how a forest reads them.
        return torch.cat([features.T, (first + second).to(features.dtype)]).T


def _evened(values: Tensor, origins: Tensor, pads: Tensor) -> Tensor:
    shifted, logged = values - origins, pads > 0
    return torch.where(logged, (shifted.clamp(min=0) / pads.where(logged, 1) + 1).log(), shifted)


def _skew(values: Tensor) -> Tensor:
    standard = (values - values.mean(1, keepdim=True)) / values.std(1, keepdim=True)
    return standard.pow(3).mean(1, keepdim=True).abs()


def fit_contrasts(features: Tensor) -> Stored:
    """`Contrasts` for the most correlated pairs, or `Raw` if there are none."""
    sample = thinned(features, _SAMPLE_ROWS).cpu().T
    glimpse = torch.from_numpy(sample[:, :: 1 + sample.shape[1] // 512].numpy().copy())
    columns = (glimpse.sort(1).values.diff().count_nonzero(1) >= _FEWEST_VALUES).nonzero()[:, 0]
    if not 2 <= len(columns) <= _MOST_COLUMNS:
        return Raw()
    values = sample[columns].double()
    lows, medians = values.amin(1, keepdim=True), values.median(1, keepdim=True).values
    pads = 0.05 * (medians - lows) + 1e-3 * values.std(1, keepdim=True)
    logged = _skew(_evened(values, lows, pads)) + _SKEW_GAIN < _skew(values)
    origins, pads = lows.where(logged, medians), pads * logged
    evened = _evened(values, origins, pads)
    correlations = evened.corrcoef().nan_to_num().triu(1)
    sizes = correlations.abs().flatten()
    order = sizes.argsort(descending=True, stable=True)
    kept = order[(sizes[order] > _LEAST_CORRELATION) & (sizes[order] < _MOST_CORRELATION)]
    if not len(kept):
        return Raw()
    kept = kept[:_MOST_PAIRS]
    members = torch.cat([kept // len(columns), kept % len(columns)])
    signs = torch.cat([torch.ones_like(kept), -correlations.flatten()[kept].sign()])
    fields = origins[members, 0], pads[members, 0], signs / evened.std(1)[members]
    return Contrasts(columns[members], *(field.to(features.dtype) for field in fields))
