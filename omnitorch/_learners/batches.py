"""The layouts that data may come in, as one stream of batches for this rank."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from omnitorch._ranks import ALONE, Ranks


class Batch(NamedTuple):
    x: Any
    target: Any
    weights: Any
    scores: Any


def read(
    data: Any, *, weights: Any = None, scores: Any = None, ranks: Ranks = ALONE
) -> Iterator[Batch]:
    """A pair (x, y) as one batch."""
    x, target = data
    yield Batch(x, target, weights, scores)
