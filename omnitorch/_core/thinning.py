"""A sample of the rows that needs no random numbers."""

from typing import TypeVar

import numpy as np
from torch import Tensor

_GOLDEN_RATIO = 0.6180339887498949
_Rows = TypeVar("_Rows", Tensor, np.ndarray)


def thinned(values: _Rows, rows: int = 16_384) -> _Rows:
    """Rows spread evenly by the golden ratio, which no period in the data can line up with."""
    if len(values) <= rows:
        return values
    return values[(np.arange(rows) * _GOLDEN_RATIO % 1 * len(values)).astype(np.int64)]
