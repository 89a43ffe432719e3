"""How one column becomes numbers or codes. The classes' attributes are part of the file format."""

import re
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import pairwise
from math import isfinite
from typing import Any, get_args

import numpy as np

from omnitorch._frames import dates
from omnitorch._frames.column import (
    BLANKS,
    Column,
    Scale,
    Source,
    as_labels,
    as_numbers,
    measurements,
    refuse,
    spelling,
)
from omnitorch._messages import listed

MISSING = "(missing)"
CALENDAR = ("weekday", "month", "hour")
DATE = "date"
"""A part that only the audit reads: it does not recur, so a fit could not use it on new rows."""
PERIODS = ("day", "month", "quarter", "year")
_LARGEST_FLOAT = float(np.finfo(np.float32).max)
_BITS = {"false": "0", "true": "1"}
_LEADING_ZEROS = re.compile(r"^0+(?=\d+$)")


def _require(condition: bool, field: object) -> None:
    if not condition:
        raise ValueError(f"invalid {type(field).__name__.lower()} column")


@dataclass(frozen=True)
class Score:
    name: str
    scale: Scale

    def __post_init__(self) -> None:
        if self.scale not in get_args(Scale):
            raise ValueError(f"scale must be one of {listed(get_args(Scale))}, not {self.scale!r}")


@dataclass(frozen=True)
class Logit(Score):
    """A score that stays a logit, since a class's has no probability without the others'."""

    def read(self, source: Source) -> np.ndarray:
        column = source.column(self.name, "number")
        values = as_numbers(column, self.name).astype(np.float64)
        refuse(column, self.name, np.isnan(values), "is not a score")
        return values.clip(-_LARGEST_FLOAT, _LARGEST_FLOAT)


@dataclass(frozen=True)
class Number:
    """As it is, less an ``offset`` if its integers are too large even for float64."""

    name: str
    offset: int = 0

    @property
    def titles(self) -> list[str]:
        return [self.name]

    def read(self, source: Source) -> list[np.ndarray]:
        return [as_numbers(source.column(self.name, "number"), self.name, self.offset)]


@dataclass(frozen=True)
class Scaled:
    """Standardised. Unless the fit saw gaps, which ``flag`` says, one is read as the median."""

    name: str
    median: float
    mean: float
    spread: float
    flag: bool

    def __post_init__(self) -> None:
        finite = all(map(isfinite, (self.median, self.mean, self.spread)))
        _require(finite and self.spread > 0 and isinstance(self.flag, bool), self)

    @property
    def titles(self) -> list[str]:
        return [self.name]

    def scale(self, values: Any) -> np.ndarray:
        return np.clip((values - self.mean) / self.spread, -1e6, 1e6)  # keeps float32 sums finite

    def read(self, source: Source) -> list[np.ndarray]:
        values = measurements(source.column(self.name, "number"), self.name)
        return [self.scale(values if self.flag else np.nan_to_num(values, nan=self.median))]


@dataclass(frozen=True)
class Calendar:
    """The ``parts`` of a date that recur. Dates that come as text follow ``pattern``."""

    name: str
    parts: list[str]
    zone: str | None
    pattern: str

    def __post_init__(self) -> None:
        _require(set(self.parts) <= {*CALENDAR, DATE}, self)

    @property
    def titles(self) -> list[str]:
        return [f"{self.name} ({part})" for part in self.parts]

    def read(self, source: Source) -> list[np.ndarray]:
        column = source.column(self.name, "date")
        times = dates.wall_times(column, self.name, self.zone, self.pattern)
        parts, gaps = [dates.calendar_part(times, part) for part in self.parts], np.isnat(times)
        return [np.where(gaps, np.nan, part) for part in parts] if gaps.any() else parts


@dataclass(frozen=True)
class Category:
    name: str
    labels: list[str]

    def __post_init__(self) -> None:
        texts = isinstance(self.labels, list) and all(isinstance(v, str) for v in self.labels)
        _require(texts and len(self._exact) == len(self.labels), self)

    @property
    def levels(self) -> list[str]:
        return [label or MISSING for label in self.labels]

    def read(self, source: Source) -> Column:
        return source.column(self.name, "category")

    def labelled(self, column: Column) -> Column:
        return as_labels(column)

    def codes_of(self, column: Column) -> np.ndarray:
        """Each row's position in ``labels``, or −1."""
        column, exact = self.labelled(column), self._exact
        places = [exact[label] if label in exact else self.find(label) for label in column.labels]
        return np.array(places, dtype=np.int64)[column.values]

    def find(self, label: str) -> int:
        label = spelling(label)
        if label in self._exact:
            return self._exact[label]
        return self._any_case.get(label.casefold(), self._as_parsed.get(_parsed(label), -1))

    @cached_property
    def _exact(self) -> dict[str, int]:
        return {label: code for code, label in enumerate(self.labels)}

    @cached_property
    def _any_case(self) -> dict[str, int]:
        return {label.casefold(): code for label, code in self._exact.items()}

    @cached_property
    def _as_parsed(self) -> dict[str, int]:
        return {_parsed(label): code for label, code in reversed(self._exact.items())}


def _parsed(label: str) -> str:
    """What is left of a label after a change of type: 02134 is 2134, true is 1, NA is a gap."""
    return "" if label.lower() in BLANKS else _LEADING_ZEROS.sub("", _BITS.get(label, label))


@dataclass(frozen=True)
class Periods(Category):
    """Dates by their day, month, quarter or year."""

    unit: str
    zone: str | None
    pattern: str

    def read(self, source: Source) -> Column:
        return source.column(self.name, "date")

    def labelled(self, column: Column) -> Column:
        times = dates.wall_times(column, self.name, self.zone, self.pattern)
        return dates.periods(times, self.unit)


@dataclass(frozen=True)
class Bands:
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
        return [f"up to {cuts[0]}", *between, f"over {cuts[-1]}", *[MISSING] * self.flag]

    @property
    def gap_code(self) -> int:
        return len(self.cuts) + 1 if self.flag else -1

    def read(self, source: Source) -> Column:
        return source.column(self.name, "number")

    def codes_of(self, column: Column) -> np.ndarray:
        values = measurements(column, self.name)
        return np.where(np.isnan(values), self.gap_code, np.searchsorted(self.cuts, values))


Numeric = Number | Scaled | Calendar
Coded = Category | Bands
Field = Score | Numeric | Coded
_KINDS: dict[str, type[Field]] = {
    "score": Score,
    "logit": Logit,
    "number": Scaled,
    "plain": Number,
    "calendar": Calendar,
    "category": Category,
    "periods": Periods,
    "bands": Bands,
}
_NAMES = {field: kind for kind, field in _KINDS.items()}


def field_to_json(field: Field) -> dict[str, Any]:
    return {"kind": _NAMES[type(field)]} | {f.name: getattr(field, f.name) for f in fields(field)}


def field_from_json(kind: str, name: str, **settings: Any) -> Any:
    if not isinstance(name, str):
        raise ValueError("a column's name is not text")
    return _KINDS[kind](name, **settings)
