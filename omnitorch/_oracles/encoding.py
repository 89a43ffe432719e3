"""Encodings that bring features of any scale into a range where gradient steps work."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import Stored, thinned

_CHUNK_ROWS = 2048
_CACHED_VALUES = 2**26


class Raw(Stored, tag="raw"):
    """The features as they are."""

    def __init__(self) -> None:
        super().__init__()

    def forward(self, features: Tensor) -> Tensor:
        return features


class Standardized(Stored, tag="standardized"):
    """Columns with mean 0 and variance 1. Wild values stop at 30 standard deviations."""

    centers: Tensor
    spreads: Tensor

    def __init__(self, centers: Tensor, spreads: Tensor) -> None:
        super().__init__(centers=centers, spreads=spreads)

    @classmethod
    def fit(cls, features: Tensor) -> "Standardized":
        sample = thinned(features).cpu().double()
        spreads = (sample - sample.mean(0)).square().mean(0).sqrt().to(features.dtype)
        return cls(sample.mean(0).to(features.dtype), torch.where(spreads > 0, spreads, 1.0))

    def forward(self, features: Tensor) -> Tensor:
        scaled = (features.to(self.centers.dtype) - self.centers) / self.spreads
        return scaled.clamp(-30, 30).float()


class Ramps(Stored, tag="ramps"):
    """Piecewise-linear encoding: each output rises across one quantile bin of one column.

    A ramp is an average of the stumps inside its bin. A column with two values gets one ramp, and
    a constant column none.
    """

    columns: Tensor
    lows: Tensor
    widths: Tensor
    centers: Tensor
    scales: Tensor

    def __init__(
        self, columns: Tensor, lows: Tensor, widths: Tensor, centers: Tensor, scales: Tensor
    ) -> None:
        if len({part.shape for part in (columns, lows, widths, centers, scales)}) > 1:
            raise ValueError("the parts of a piecewise-linear encoding differ in size")
        super().__init__(columns=columns, lows=lows, widths=widths, centers=centers, scales=scales)

    @classmethod
    def fit(cls, features: Tensor, *, bins: int | Tensor, budget: int, variance: float) -> "Ramps":
        """Place the bins.

        Args:
            features: (N, d).
            bins: The most ramps for a column, or for each. A column with 0 is left out.
            budget: The most ramps in all, beyond each column's first.
            variance: What the variances of a column's ramps add up to, unless it has two values.
        """
        sample = thinned(features).cpu()
        most, by_column = (
            np.broadcast_to(np.asarray(bins), sample.shape[1]),
            sample.T.contiguous().numpy(),
        )
        runs = [
            distinct(np.sort(own if n else own[:1])) for own, n in zip(by_column, most, strict=True)
        ]
        sizes = np.array([len(values) - 1 for values, _ in runs], dtype=np.int64)
        wanted = np.minimum(sizes, most)
        while (wanted - 1).clip(min=0).sum() > budget:
            wanted = wanted.clip(max=wanted.max() - 1)
        edges = [
            torch.from_numpy(quantile_edges(*run, own))
            for run, own in zip(runs, wanted, strict=True)
        ]
        counts = torch.tensor([len(edge) - 1 for edge in edges], dtype=torch.int64)
        columns, none = torch.repeat_interleave(counts), sample.new_zeros(0)
        lows = torch.cat([none, *(edge[:-1] for edge in edges)])
        widths = torch.cat([none, *(edge.diff() for edge in edges)])
        widths = widths.clamp(torch.finfo(widths.dtype).tiny, torch.finfo(widths.dtype).max)
        ones = torch.ones(len(lows), dtype=torch.float32)
        ramps = cls(columns, lows, widths, 0 * ones, ones)(thinned(sample, 2048))
        centers = ramps.mean(0)
        totals = ones.new_zeros(len(edges)).index_add(
            0, columns, (ramps - centers).square().mean(0)
        )
        scales = (variance / totals).sqrt().clamp(max=4).where(torch.from_numpy(sizes > 1), 1.0)
        return cls(columns, lows, widths, centers, scales[columns])

    def rises(self, features: Tensor) -> Tensor:
        """The ramps before centring and scaling, in [0, 1], as (ramps, N)."""
        # Gathering whole rows of the transpose is several times quicker than gathering columns.
        picked = features.to(self.lows.dtype).T.contiguous().index_select(0, self.columns)
        return picked.sub_(self.lows[:, None]).div_(self.widths[:, None]).clamp_(0, 1).float()

    def forward(self, features: Tensor) -> Tensor:
        return self.rises(features).sub_(self.centers[:, None]).mul_(self.scales[:, None]).T


def distinct(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    starts = np.flatnonzero(np.append(True, ordered[1:] != ordered[:-1]))
    return ordered[starts], np.diff(starts, append=len(ordered))


def quantile_edges(values: np.ndarray, counts: np.ndarray, bins: int) -> np.ndarray:
    """Quantiles, with a heavy tie counted as one bin's worth so that it cannot swallow the rest."""
    if len(values) <= bins + 1 or bins == 0:
        return values[: bins + 1]
    cap = counts.sum() / bins
    for _ in range(4):
        cap = max(np.minimum(counts, cap).sum() / bins, 1)
    below = np.minimum(counts, cap).cumsum()
    inner = np.searchsorted(below, np.linspace(0, below[-1], bins + 1)[1:-1])
    return values[np.unique(np.concatenate([[0], inner, [len(values) - 1]]))]


class Encoded:
    """A sample's encoded features: kept if they are small, else computed when they are needed."""

    def __init__(self, encoder: Stored, features: Tensor, *, cache: bool = True) -> None:
        self.encoder, self.features = encoder.to(features.device), features
        self.rows, self.width = len(features), encoder(features[:1]).shape[1]
        self._cache: Tensor | None = None
        if cache and not isinstance(encoder, Raw) and self.rows * self.width <= _CACHED_VALUES:
            whole = features.new_empty((self.rows, self.width), dtype=torch.float32)
            for rows, part in self:
                whole[rows] = part
            self._cache = whole

    def __getitem__(self, rows: Tensor | slice) -> Tensor:
        source = self.features if self._cache is None else self._cache
        part = source[rows] if isinstance(rows, slice) else source.index_select(0, rows)
        return self.encoder(part) if self._cache is None else part

    def __iter__(self) -> Iterator[tuple[slice, Tensor]]:
        for start in range(0, max(self.rows, 1), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            yield rows, self[rows]
