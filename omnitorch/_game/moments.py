"""The running mean and variance of a stream's features, which put them on one scale."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

_LARGEST = 1e100
"""Beyond this size a feature's square would overflow."""
_MOST_SPREADS = 5.0


def clipped(values: np.ndarray, limit: float) -> np.ndarray:
    """`np.clip` to ±limit, in a fifth of its time on a short array."""
    return np.minimum(np.maximum(values, -limit), limit)


def as_doubles(matrix: np.ndarray) -> np.ndarray:
    """A float64 copy whose squares are finite."""
    return clipped(matrix, _LARGEST) if matrix.dtype == np.float64 else matrix.astype(np.float64)


@dataclass
class Moments:
    means: np.ndarray = field(default_factory=lambda: np.zeros(1))
    variances: np.ndarray = field(default_factory=lambda: np.zeros(1))

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The means and spreads, shaped as one row, which a single row need not broadcast."""
        # What varies by less than this is a constant, and its variance is rounding.
        varies = self.variances > np.square(1e-14 * self.means)
        return self.means[None], np.sqrt(np.where(varies, self.variances, 1.0))[None]

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Moments":
        means = np.add.reduce(matrix) / len(matrix)
        return cls(means, np.add.reduce(np.square(matrix - means)) / len(matrix))

    def without_outliers(self, matrix: np.ndarray) -> np.ndarray:
        """Rows to take in, pulled to where `standardize` would clip them.

        One wild value would otherwise flatten its feature for a very long time. Where a quarter of
        the rows lie far out, and not just one, the scale has really changed: the limit follows.
        """
        is_first = not (self.means.any() or self.variances.any())
        centers = np.median(matrix, 0) if is_first else self.means
        distances = np.abs(matrix - centers)
        limits = _MOST_SPREADS * np.sqrt(self.variances)
        if not np.count_nonzero(distances > limits):
            return matrix
        distances.sort(0)
        usual = distances[min(len(matrix) * 3 // 4, len(matrix) - 2)]
        limits = np.maximum(limits, _MOST_SPREADS * usual)
        limits[limits == 0] = np.inf  # a rare flag has no scale before it is first set
        return np.minimum(np.maximum(matrix, centers - limits), centers + limits)

    def merged(self, other: "Moments", share: float) -> "Moments":
        """The moments of all the rows, of which the other's are this share."""
        shift = other.means - self.means
        variances = (1 - share) * (self.variances + share * shift * shift) + share * other.variances
        return Moments(self.means + share * shift, variances)

    def standardize(self, matrix: np.ndarray) -> np.ndarray:
        """Rows from `as_doubles`, in standard deviations from the mean, of which 5 at most."""
        means, spreads = self._rows
        return clipped((matrix - means) / spreads, _MOST_SPREADS)
