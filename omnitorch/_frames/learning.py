"""Choosing each column's field from the rows of a fit."""

import re
from collections import defaultdict
from collections.abc import Callable

import numpy as np

from omnitorch._core import thinned
from omnitorch._frames import dates
from omnitorch._frames.column import (
    EXACT_IN_DOUBLE,
    Column,
    as_numbers,
    number_in,
    refuse_infinite,
    tidied,
)
from omnitorch._frames.fields import (
    CALENDAR,
    PERIODS,
    Bands,
    Calendar,
    Category,
    Coded,
    Number,
    Periods,
)
from omnitorch._messages import TableError, listed, quoted

Tell = Callable[[str], None]
"""Tells the user of a choice that was made for them."""

MOST_GROUPS = 1_000
MOST_UNBANDED = 24  # Hours and months are groups as they stand; ages are banded.
_BANDS = 5
_FEWEST_FOR_IDENTIFIER = 100  # Among fewer rows, the values of a real feature may all differ.
_DISTINCT_SHARE = 0.95
_SPARSEST_COUNTER = 20  # A sample may hold as few as one in so many of a counter's values.
_YEARS = (1500, 2200)
_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|uid|uuid|guid|key|index|idx)$|^id[\W_]|^unnamed: \d+$)|[a-z]I[dD]$"
)
_SWAPPABLE = "its dates could have the day or the month first; write them as 2024-01-31"
_COULD_BE_NUMBER = re.compile(r"\d|^.{0,5}$")  # the words for a gap are short
_UNIT = re.compile(r"[^\d\s.,'’()+−–-]")
_SAMPLE_ROWS = 1024


def learn_feature(
    name: str, column: Column, tell: Tell, *, partial: bool = False, as_text: bool = False
) -> Number | Calendar | Category | None:
    """The column's field, or None if it is left out.

    ``partial`` rows are only a stream's first. With ``as_text``, it is known to be a category.
    """
    if as_text:
        return Category(name, list(tidied(column).labels))
    if column.kind != "number":
        text = column if column.kind == "date" else tidied(column)
        patterns = [dates.ISO] if text.kind == "date" else dates.patterns_of(list(text.labels))
        if len(patterns) > 1:
            tell(f"column {quoted(name)} is left out: {_SWAPPABLE}")
            return None
        if patterns:
            seconds = dates.wall_times(text, name, None, patterns[0]).view(np.int64)
            timed = partial or (seconds[seconds != np.iinfo(np.int64).min] % 86_400).any()
            return Calendar(name, list(CALENDAR[: 2 + bool(timed)]), text.zone, patterns[0])
        column = text
    if _is_identifier(name, column):
        tell(f"column {quoted(name)} is left out: it looks like a row identifier or free text")
        return None
    if column.kind == "category":
        return Category(name, list(column.labels))
    refuse_infinite(column, name, column.values)
    return Number(name, _offset(column.present()))


def with_amounts_read(name: str, column: Column) -> Column:
    """Text as numbers, if it is amounts or percentages, or fractions too varied to be labels."""
    if column.kind != "category" or not all(map(_COULD_BE_NUMBER.search, column.labels)):
        return column
    try:
        numbers = Column("number", as_numbers(column, name))
    except TableError:
        return column
    if any(map(_has_unit, column.labels)):
        return numbers
    return (
        numbers
        if _is_identifier(name, tidied(column)) and not _are_whole(numbers.present())
        else column
    )


def _has_unit(label: str) -> bool:
    """Of a label that reads as a number: whether it has a currency or a percent sign."""
    return number_in(label) is None and bool(_UNIT.search(label))


def _is_identifier(name: str, column: Column) -> bool:
    """Labels that hardly repeat; or such whole numbers, if they count up or are named as keys."""
    if column.kind == "category":
        gap = column.labels[:1] == [""]
        rows = int(np.count_nonzero(column.values)) if gap else len(column.values)
        return rows >= _FEWEST_FOR_IDENTIFIER and len(column.labels) >= _DISTINCT_SHARE * rows
    values = column.present()
    first = values[:_FEWEST_FOR_IDENTIFIER]
    if len(first) < _FEWEST_FOR_IDENTIFIER or values.dtype == bool or not _are_whole(first):
        return False
    low, high = float(values.min()), float(values.max())
    if not high - low + 1 >= _DISTINCT_SHARE * len(values) and high < EXACT_IN_DOUBLE:
        return False
    named = bool(_IDENTIFIER_NAME.search(name))
    dense = high - low < _SPARSEST_COUNTER * len(values)
    if not (named or dense) or not _are_whole(values):
        return False
    distinct = _distinct(values)
    if named:
        return distinct >= _DISTINCT_SHARE * len(values)
    # So many ties would a measurement with this range have, at the least. A counter has none.
    ties = len(values) ** 2 / (2 * (high - low + 1))
    return distinct == len(values) and ties > 10 and not _tell_time(values, low, high)


def _tell_time(values: np.ndarray, low: float, high: float) -> bool:
    """Whether they could be years, months like 202403 or days like 20240301."""
    for limits in ((), (12,), (31, 12)):
        unit = 100 ** len(limits)
        if _YEARS[0] <= low // unit <= high // unit <= _YEARS[1]:
            parts = [(values // 100**place % 100, most) for place, most in enumerate(limits)]
            return all(1 <= part.min() <= part.max() <= most for part, most in parts)
    return False


def _are_whole(values: np.ndarray) -> bool:
    return values.dtype.kind != "f" or bool((values == np.floor(values)).all())


def _distinct(values: np.ndarray) -> int:
    ordered = np.sort(values)
    return int(np.count_nonzero(ordered[1:] != ordered[:-1])) + bool(len(values))


def _offset(values: np.ndarray) -> int:
    if values.dtype.kind not in "iu" or not len(values):
        return 0
    sample = np.sort(thinned(values, _SAMPLE_ROWS))
    middle = int(sample[len(sample) // 2])
    return middle if abs(middle) > EXACT_IN_DOUBLE else 0


def needs_double(field: Number, column: Column) -> bool:
    """Whether float32 would merge the column's values, or could not hold them."""
    values = thinned(column.present(), _SAMPLE_ROWS)
    if not len(values) or (values.dtype.itemsize <= 4 and values.dtype.kind not in "iu"):
        return False
    values = as_numbers(Column("number", values), field.name, field.offset)
    if np.abs(values.astype(np.float64)).max() > np.finfo(np.float32).max:
        return True
    kept = _distinct(values.astype(np.float32)) / _distinct(values)
    return kept < (1 if _are_whole(values) else _DISTINCT_SHARE)


def learn_group(
    name: str,
    column: Column,
    tell: Tell,
    advice: str,
    *,
    as_text: bool = False,
    most: int | None = MOST_GROUPS,
) -> Coded:
    """A group for each label, each period of dates, or each fifth of a column of many numbers."""
    if len(column.labels) > MOST_UNBANDED and not as_text:
        amounts = with_amounts_read(name, column)
        column = amounts if _distinct(amounts.present()) > MOST_UNBANDED else column
    if column.kind == "number" and _distinct(column.present()) > MOST_UNBANDED:
        refuse_infinite(column, name, column.values)
        present = column.present().astype(np.float64)
        cuts = np.quantile(present, np.arange(1, _BANDS) / _BANDS, method="lower")
        cuts = np.unique(cuts.clip(max=present[present < present.max()].max(initial=cuts[0])))
        tell(
            f"group column {quoted(name)} holds many numbers and is cut into {len(cuts) + 1} "
            f"bands; {advice} for a group per value"
        )
        return Bands(name, cuts.tolist(), len(present) < len(column.values))
    text = column if column.kind == "date" else tidied(column)
    if text.kind == "date":
        return _learn_periods(name, text, dates.ISO)
    many = len(text.labels) > MOST_UNBANDED and not as_text
    if many and len(patterns := dates.patterns_of(list(text.labels))) == 1:
        return _learn_periods(name, text, patterns[0])
    if most is not None and len(text.labels) > most:
        raise TableError(
            f"group column {quoted(name)}: {len(text.labels):,} different values, and the limit "
            f"is {most:,}; if it is an identifier or free text, leave it out"
        )
    tell_of_spellings(name, list(text.labels), tell)
    return Category(name, list(text.labels))


def _learn_periods(name: str, column: Column, pattern: str) -> Periods:
    """The shortest periods of which there are few enough."""
    days = np.unique(dates.wall_times(column, name, None, pattern).astype("datetime64[D]"))
    for unit in PERIODS:
        labels = sorted(set(dates.periods(days, unit).labels))
        if len(labels) <= MOST_UNBANDED:
            break
    return Periods(name, labels, unit, column.zone, pattern)


def tell_of_spellings(name: str, labels: list[str], tell: Tell) -> None:
    alike = defaultdict(list)
    for label in labels:
        alike[" ".join(label.casefold().split())].append(label)
    if found := [label for same in alike.values() if len(same) > 1 for label in same]:
        tell(
            f"group column {quoted(name)} has labels that differ only in letter case or spacing, "
            f"and each is a group of its own: {listed(found)}"
        )


def check_group_count(groups: list[Coded]) -> None:
    if (count := sum(len(group.levels) for group in groups)) > MOST_GROUPS:
        raise TableError(f"the group columns make {count:,} groups; the limit is {MOST_GROUPS:,}")
