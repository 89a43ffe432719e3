"""One column as numbers: what is learnt from the fitting rows, and how later rows are encoded."""

from dataclasses import dataclass
from itertools import pairwise
from math import isfinite
from typing import Self

import numpy as np

from omnitorch._messages import TableError, counted, note, quoted
from omnitorch._tables import limits
from omnitorch._tables.columns import kind_of, labels, measurements
from omnitorch._tables.table import Table

_KEPT_CATEGORIES = 100
_RAREST_CATEGORY = 3  # A rarer category can only be memorised.
_MOST_NUMERIC_GROUPS = 24  # Hours and months are groups as they stand; ages are banded.
_BANDS = 5
_MISSING = "(missing)"
AS_TEXT = "; correct it, or list the column under categorical"

Selection = np.ndarray | slice


def _require(condition: bool, field: object) -> None:
    if not condition:
        raise ValueError(f"invalid {type(field).__name__.lower()} column")


@dataclass(frozen=True)
class Number:
    """Standardised. A missing value becomes the median, and is flagged if any was seen."""

    name: str
    median: float
    mean: float
    spread: float
    flag: bool

    def __post_init__(self) -> None:
        finite = all(map(isfinite, (self.median, self.mean, self.spread)))
        _require(finite and self.spread > 0 and isinstance(self.flag, bool), self)

    @classmethod
    def learn(cls, table: Table, name: str, seen: Selection) -> Self:
        values = measurements(table, name, AS_TEXT)[seen]
        missing = np.isnan(values)
        median = 0.0 if missing.all() else float(np.median(values[~missing]))
        filled = np.where(missing, median, values)
        spread = float(filled.std()) if np.ptp(filled) else 0.0
        return cls(name, median, float(filled.mean()), spread or 1.0, bool(missing.any()))

    @property
    def width(self) -> int:
        return 1 + self.flag

    def write(self, table: Table, out: np.ndarray) -> None:
        values = measurements(table, self.name)
        missing = np.isnan(values)
        scaled = (np.where(missing, self.median, values) - self.mean) / self.spread
        out[:, 0] = scaled.clip(-1e6, 1e6)  # Keeps a network's float32 sums finite.
        if self.flag:
            out[:, 1] = missing


class _Indicators:
    """One 0/1 column for each of ``levels``. A row that is in none of them has only zeros."""

    @property
    def levels(self) -> list[str]:
        raise NotImplementedError

    def codes(self, table: Table) -> np.ndarray:
        """Each row's position in ``levels``, or -1."""
        raise NotImplementedError

    @property
    def width(self) -> int:
        return len(self.levels)

    def write(self, table: Table, out: np.ndarray) -> None:
        codes = self.codes(table)
        known = np.flatnonzero(codes >= 0)
        out[known, codes[known]] = 1


@dataclass(frozen=True)
class Category(_Indicators):
    name: str
    labels: list[str]

    def __post_init__(self) -> None:
        texts = isinstance(self.labels, list) and all(isinstance(v, str) for v in self.labels)
        _require(texts and len(set(self.labels)) == len(self.labels), self)

    @classmethod
    def learn(cls, table: Table, name: str, seen: Selection) -> Self:
        codes, found = labels(table, name, limits.CATEGORIES)
        counts = np.bincount(codes[seen], minlength=len(found))
        commonest = np.argsort(-counts, kind="stable")[:_KEPT_CATEGORIES]
        kept = sorted(code for code in commonest if counts[code] >= _RAREST_CATEGORY)
        if counts[kept].sum() < 0.99 * counts.sum():
            note(
                f"column {quoted(name)}: the {counted(len(found) - len(kept), 'rarest value')} "
                f"of {len(found):,} count as one category"
            )
        return cls(name, [found[code] for code in kept])

    @property
    def levels(self) -> list[str]:
        return [label or _MISSING for label in self.labels]

    def codes(self, table: Table) -> np.ndarray:
        codes, found = labels(table, self.name)
        exact = {label: code for code, label in enumerate(self.labels)}
        any_case = {label.casefold(): code for label, code in exact.items()}
        return np.array([exact.get(v, any_case.get(v.casefold(), -1)) for v in found])[codes]


@dataclass(frozen=True)
class Bands(_Indicators):
    """Ranges of a numeric column, each up to and including its cut."""

    name: str
    cuts: list[float]
    flag: bool

    def __post_init__(self) -> None:
        ordered = all(map(isfinite, self.cuts)) and self.cuts == sorted(set(self.cuts))
        _require(bool(self.cuts) and ordered and isinstance(self.flag, bool), self)

    @property
    def levels(self) -> list[str]:
        cuts = [f"{cut:.10g}" for cut in self.cuts]
        between = [f"over {low} to {high}" for low, high in pairwise(cuts)]
        return [f"up to {cuts[0]}", *between, f"over {cuts[-1]}", *[_MISSING] * self.flag]

    def codes(self, table: Table) -> np.ndarray:
        values = measurements(table, self.name)
        missing = len(self.cuts) + 1 if self.flag else -1
        return np.where(np.isnan(values), missing, np.searchsorted(self.cuts, values))


def learn_groups(table: Table, names: list[str], categorical: list[str]) -> list[Category | Bands]:
    """A group for each value of each column, or for each fifth of one with many numbers."""
    as_text = set(map(table.find, categorical))
    groups: list[Category | Bands] = []
    for name in dict.fromkeys(map(table.find, names)):
        if name not in as_text and kind_of(table, name) == "number":
            values = measurements(table, name, AS_TEXT)
            present = values[~np.isnan(values)]
            if len(np.unique(present)) > _MOST_NUMERIC_GROUPS:
                cuts = np.quantile(present, np.arange(1, _BANDS) / _BANDS, method="lower")
                cuts = np.unique(cuts.clip(max=present[present < present.max()].max()))
                groups.append(Bands(name, cuts.tolist(), len(present) < len(values)))
                note(
                    f"group column {quoted(name)} holds many numbers and is cut into "
                    f"{len(cuts) + 1} bands; list it under categorical for a group per value"
                )
                continue
        groups.append(Category(name, labels(table, name, limits.GROUPS)[1]))
    if (count := sum(group.width for group in groups)) > limits.GROUPS:
        raise TableError(f"the group columns make {count:,} groups; the limit is {limits.GROUPS:,}")
    return groups
