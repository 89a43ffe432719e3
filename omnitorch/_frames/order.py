"""Pandas objects that describe the same rows, but whose indexes disagree."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from omnitorch._frames.frame import Frame
from omnitorch._messages import warn

_ADVICE = "to match the rows by label use .loc[other.index], and by position .to_numpy()"


class RowOrder:
    """The order of one call's rows, which is that of its leading argument.

    The same labels in another order are put in the leader's. An index of 0, 1, 2, ... may only
    count positions, so it decides nothing: where it could be either, the call is refused.
    """

    def __init__(self, leader: Any, name: str) -> None:
        self._seen: list[tuple[Any, str]] = []
        self._led = _index(leader) is not None
        self.leader = self.align(leader, name)

    def align(self, values: Any, name: str) -> Any:
        """``values``, or the pandas objects in a dict or a tuple of them, in this order."""
        if isinstance(values, Mapping) and any(_index(v) is not None for v in values.values()):
            return {key: self.align(part, f"{name}[{key!r}]") for key, part in values.items()}
        if isinstance(values, list | tuple) and any(_index(v) is not None for v in values[:8]):
            parts = [self.align(part, f"{name}[{i}]") for i, part in enumerate(values)]
            return parts if isinstance(values, list) else tuple(parts)
        if (index := _index(values)) is None:
            return values
        for place, (known, other) in enumerate(self._seen):
            if len(index) != len(known) or index.equals(known):
                return values  # a wrong length has an error of its own
            if (rows := _rows(index, name, known, other, self._led and not place)) is not None:
                return values[rows] if isinstance(values, Frame) else values.iloc[rows]
        self._seen.append((index, name))
        return values


def _index(values: Any) -> Any:
    return values.index if isinstance(values, Frame) or hasattr(type(values), "iloc") else None


def _counts(index: Any) -> bool:
    return index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index)))


def _rows(index: Any, name: str, known: Any, other: str, leads: bool) -> np.ndarray | None:
    """The rows that put ``index`` in the order of ``known``, or None to go by position."""
    if index.nlevels != known.nlevels or not (shared := index.isin(known)).any():
        return None
    counts = _counts(index) or _counts(known)
    if shared.all() and known.isin(index).all():
        if leads and not counts and index.is_unique:
            return np.asarray(index.get_indexer(known))
        raise ValueError(
            f"the index of {name} has the labels of {other} in another order: {_ADVICE}"
        )
    if counts:
        return None
    message = f"the indexes of {name} and {other} share only some of their labels"
    if not (index.is_monotonic_increasing and known.is_monotonic_increasing):
        raise ValueError(f"{message}: {_ADVICE}")
    # Two sorted indexes may be a series and its own future, shifted on purpose.
    warn(f"{message}, so their rows are matched by position")
    return None
