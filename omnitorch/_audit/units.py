"""What was drawn independently: each row, or all the rows that share an id."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from omnitorch._measures import Tests

_ENTRIES = 2**21  # of a matrix of tests that are in float64 at one time


@dataclass(frozen=True)
class Units:
    """Each row's unit, numbered from 0."""

    codes: Tensor
    count: int

    @classmethod
    def of(cls, ids: Tensor | None, rows: int) -> "Units":
        if ids is not None:
            distinct, codes = ids.unique(return_inverse=True)
            if len(distinct) < rows:
                return cls(codes, len(distinct))
        return cls(torch.arange(rows), rows)

    @property
    def clustered(self) -> bool:
        return self.count < len(self.codes)

    def select(self, index: Tensor) -> "Units":
        return Units.of(self.codes[index] if self.clustered else None, len(index))

    def sums(self, amounts: Tensor) -> Tensor:
        """(N, ...) amounts, added up within each unit."""
        if not self.clustered:
            return amounts
        return amounts.new_zeros(self.count, *amounts.shape[1:]).index_add_(0, self.codes, amounts)

    def powers(self, family: Tests, amounts: Tensor, power: int = 2) -> Tensor:
        """For each test, the sum over units of (Σ test · amount) ** power."""
        if not self.clustered:
            return family.sums(amounts**power, power)
        if family.values.ndim == 2:
            blocks = family.values.split(max(1, _ENTRIES // len(amounts)), dim=1)
            return torch.cat([self.sums(b * amounts[:, None]).pow(power).sum(0) for b in blocks])
        cells, places = (family.values * self.count + self.codes).unique(return_inverse=True)
        return (cells // self.count).bincount(places.bincount(amounts) ** power, len(family.names))

    def bundled(self, most: int, generator: np.random.Generator) -> "Units":
        """Merged at random into at most so many larger units, which are independent too."""
        if self.count <= most:
            return self
        return Units(torch.from_numpy(generator.permutation(self.count) % most)[self.codes], most)

    def table(self, columns: Tensor, width: int, amounts: Tensor) -> Tensor:
        """(units, width): each row's amount, added to its column."""
        places = self.codes * width + columns
        return places.bincount(amounts, self.count * width).view(self.count, width)
