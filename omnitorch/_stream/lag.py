"""How old the forecasts are whose outcomes arrive, as read off the forecasts themselves."""

from dataclasses import dataclass

import numpy as np

_AGES = 12
_MEMORY = 0.9


@dataclass
class Lag:
    """Snapshots of the filters from about 0, 1, 2, 4, ... updates ago.

    A quick filter explains a late outcome well, since it has seen that row's neighbours by then.
    So filters are judged as they were when the forecast was made. The stream is not told when that
    was, and takes the age whose mixture comes nearest to the forecasts that it is handed.
    """

    snapshots: np.ndarray  # (2, ages, K + 1, D): the newer and the older; the mixture comes last
    distances: np.ndarray  # (ages,)
    updates: int = 0

    @classmethod
    def starting_at(cls, means: np.ndarray) -> "Lag":
        return cls(np.tile(np.vstack([means, means[0]]), (2, _AGES, 1, 1)), np.zeros(_AGES))

    @property
    def age(self) -> float:
        """About how many updates old the forecasts have lately been."""
        place = int(self.distances.argmin())
        return 0.75 * 2**place if place else 0.0

    def means_then(
        self, means: np.ndarray, mixture: np.ndarray, inputs: np.ndarray, logits: np.ndarray
    ) -> np.ndarray:
        """Take in the current coefficients, and give the filters' of when ``logits`` were made."""
        newer, older = self.snapshots
        self.updates += 1
        due = (self.updates & -self.updates).bit_length() + 1  # age i > 0 every 2^(i − 1) updates
        older[:due] = newer[:due]
        newer[:due] = older[0] = np.vstack([means, mixture])
        misses = np.abs(older[:, -1].dot(inputs.T) - logits).mean(1)
        self.distances = _MEMORY * self.distances + misses
        return older[self.distances.argmin(), :-1]
