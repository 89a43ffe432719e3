"""One column in the form that every source gives it, and reading it as numbers or as labels."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Protocol

import numpy as np

from omnitorch._frames.written import matches, parse_numbers
from omnitorch._messages import TableError, quoted

Kind = Literal["number", "category", "date", "empty"]
Scale = Literal["probs", "percent", "logits"]

# Unicode's white space, with the byte-order mark and the NUL that fixed-width exports leave.
PADDING = " \t\n\r\v\f\0\xa0\u2007\u2009\u202f\u3000\ufeff"
EXACT_IN_DOUBLE = 2**53
BLANKS = frozenset(["", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "nat"])
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys([*BLANKS, "?", "-", ".", r"\n"], np.nan)
_WITH_POINT = r"[^A-Z]*(?:[$£¥₹]|US\$|USD|GBP).*"  # currencies in which 1,234 is over a thousand
_WHOLE = re.compile(r"(-?\d+)[.,]0{1,2}")
_DECIMAL_COMMA = re.compile(r"-?\d+,\d{1,2}")


@dataclass(slots=True)
class Column:
    """Numbers, ``datetime64`` times, or positions in ``labels``, where "" is a missing label."""

    kind: Kind
    values: np.ndarray
    labels: Sequence[str] = ()
    gaps: np.ndarray | None = None
    """Of integers and booleans, which have no NaN."""
    zone: str | None = None
    """Of times, which are then in UTC."""

    def take(self, rows: np.ndarray | slice) -> "Column":
        gaps = None if self.gaps is None else self.gaps[rows]
        return replace(self, values=self.values[rows], gaps=gaps)

    def present(self) -> np.ndarray:
        """The numbers or times that are not missing."""
        if self.gaps is not None:
            return self.values[~self.gaps]
        if self.values.dtype.kind in "fM" and (gaps := np.isnan(self.values)).any():
            return self.values[~gaps]
        return self.values


class Source(Protocol):
    """Columns by name: a data frame, or a table file."""

    def __len__(self) -> int: ...

    def column(self, name: str, wanted: Kind | None = None) -> Column:
        """``wanted`` tells a source that holds only text how to read it."""

    def scores(self, name: str, scale: Scale) -> np.ndarray:
        """A column as probabilities."""


def spelling(text: str) -> str:
    """One spelling for labels that differ only in the program that saved them.

    >>> [spelling(text) for text in ("12.0", "0,5", "TRUE", "007")]
    ['12', '0.5', 'true', '007']
    """
    text = text.strip(PADDING)
    if text[-1:].isdigit() and ("." in text or "," in text):
        if match := _WHOLE.fullmatch(text):
            return match[1]
        if _DECIMAL_COMMA.fullmatch(text):
            return text.replace(",", ".")
    return text.lower() if text.lower() in ("true", "false") else unicodedata.normalize("NFC", text)


def label_of(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return "" if value != value else str(int(value)) if value.is_integer() else str(value)
    if isinstance(value, np.datetime64):
        return "" if np.isnat(value) else str(np.datetime_as_string(value, "auto"))
    return "" if value is None else str(value)


def as_labels(column: Column) -> Column:
    """As a category. Its labels may repeat, may be unused, and are not yet in one spelling."""
    if column.kind == "category":
        return column
    distinct, codes = np.unique(column.values, return_inverse=True)
    labels = list(map(label_of, distinct.tolist() if distinct.dtype.kind in "iu" else distinct))
    if column.gaps is None:
        return Column("category", codes, labels)
    return Column("category", np.where(column.gaps, len(labels), codes), [*labels, ""])


def tidied(column: Column) -> Column:
    """As a category whose labels are in use, in one spelling, distinct and sorted."""
    column = as_labels(column)
    used = np.flatnonzero(np.bincount(column.values, minlength=len(column.labels)))
    spelt = [spelling(column.labels[place]) for place in used.tolist()]
    places = {label: place for place, label in enumerate(sorted(set(spelt)))}
    codes = np.zeros(len(column.labels), dtype=np.int32)
    codes[used] = [places[label] for label in spelt]
    return Column("category", codes[column.values], list(places))


def number_in(label: str) -> float | None:
    """The number that a label spells, NaN if it spells a gap, and None if it is other text."""
    try:
        return float(label) if "_" not in label else None
    except ValueError:
        return _WORDS.get(label.strip(PADDING).lower())


def as_numbers(column: Column, name: str, offset: int = 0) -> np.ndarray:
    """The values less ``offset``, in any numeric type, with NaN for a gap."""
    values = column.values
    if column.kind == "date":
        raise TableError(f"column {quoted(name)} holds dates, but must hold numbers")
    if column.kind == "category":
        read = [number_in(label) for label in column.labels]
        plain = not np.array([n is None for n in read], bool)[values].any()
        values = np.array(read, dtype=np.float64)[values] if plain else _written(column, name)
    if offset and values.dtype in (np.int64, np.uint64):
        # In halves, which float64 holds exactly and which cannot overflow.
        high, low = (half.astype(np.float64) for half in np.divmod(values, 2**32))
        values = (high - (offset >> 32)) * 2**32 + (low - offset % 2**32)
    elif offset:
        values = values.astype(np.float64) - float(offset)
    return values if column.gaps is None else np.where(column.gaps, np.nan, values)


def _written(column: Column, name: str) -> np.ndarray:
    """Labels such as $1,344.68 or 12%, read as a file's are."""
    import pyarrow as pa  # here, so that serving tensors loads no table library

    used, codes = np.unique(column.values, return_inverse=True)
    labels = [column.labels[place].strip(PADDING) for place in used.tolist()]
    text = pa.chunked_array([labels], pa.string())

    def refuse_labels(where: np.ndarray, problem: str) -> None:
        # A frame has no option for the mark, which a file's message ends by naming.
        refuse(column, name, where[codes], problem.partition("; set decimal")[0])

    decimal = "." if matches(text, _WITH_POINT).any() else None
    return parse_numbers(text, decimal, refuse_labels)[codes]


def measurements(column: Column, name: str) -> np.ndarray:
    """A column as finite float64, with NaN for a gap."""
    values = as_numbers(column, name).astype(np.float64, copy=False)
    refuse_infinite(column, name, values)
    return values


def refuse_infinite(column: Column, name: str, values: np.ndarray) -> None:
    refuse(column, name, np.isinf(values), "is not finite; make it a missing value instead")


def refuse(column: Column, name: str, where: np.ndarray, problem: str) -> None:
    if where.any():
        row = int(np.argmax(where))
        own = as_labels(column.take(slice(row, row + 1)))
        label = own.labels[own.values[0]]
        value = quoted(label) if label else "a missing value"
        raise TableError(f"column {quoted(name)}: {value} in row {row} {problem}")


def joined(parts: list[Column], name: str) -> Column:
    """One column from those of several batches or processes."""
    if len(parts) == 1:
        return parts[0]
    typed = [part for part in parts if not _is_blank(part)] or parts[:1]
    kind, zone = typed[0].kind, typed[0].zone
    if any(part.kind != kind for part in typed):
        kinds = " and ".join(sorted({part.kind for part in typed}))
        raise TableError(f"column {quoted(name)} changes its type between batches: {kinds}")
    if kind == "category":
        parts = list(map(as_labels, parts))
        starts = np.cumsum([0, *(len(part.labels) for part in parts)])
        codes = [part.values + start for part, start in zip(parts, starts, strict=False)]
        return Column(kind, np.concatenate(codes), [v for part in parts for v in part.labels])
    gap = np.datetime64("NaT", "s") if kind == "date" else np.nan
    if any(part.gaps is not None for part in parts) and all(p.kind == kind for p in parts):
        masks = [p.values != p.values if p.gaps is None else p.gaps for p in parts]
        return Column(kind, np.concatenate([p.values for p in parts]), gaps=np.concatenate(masks))
    values = [
        np.full(len(p.values), gap) if _is_blank(p) else p.values if p.gaps is None
        else as_numbers(p, name)
        for p in parts
    ]  # fmt: skip
    return Column(kind, np.concatenate(values), zone=zone)


def _is_blank(column: Column) -> bool:
    """Whether it has no values, so that its type says nothing."""
    return not any(column.labels) if column.kind == "category" else not len(column.present())
