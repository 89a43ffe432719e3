"""A table's columns as numbers, with the decimal mark that the whole file shows."""

from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from omnitorch._frames import fitting_marks, matches, parse_numbers
from omnitorch._tables.table import Table


def holds_numbers(column: pa.ChunkedArray) -> bool:
    kind = column.type
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def decimal_mark(table: Table, separator: str | None) -> str | None:
    """The mark that the table's numbers show, which settles a column like 1,234 and 5,678."""
    shown = set()
    for column in table.cells.slice(0, 1000).columns[:200]:
        if pa.types.is_string(column.type):
            fitting = fitting_marks(column.fill_null(""))
            if len(fitting) == 1:
                shown.update(fitting)
    if len(shown) == 1:
        return shown.pop()
    return "." if separator == "," and not shown and not _has_comma(table) else None


def _has_comma(table: Table) -> bool:
    texts = (column for column in table.cells.columns if pa.types.is_string(column.type))
    return any(matches(column, r"[+-]?\d+,\d+").any() for column in texts)


def read_numbers(table: Table, name: str, advice: str = "") -> np.ndarray:
    """A column as float64, with NaN for a missing value. ``12%`` is 0.12."""
    column = table.column(name)
    if holds_numbers(column):
        return np.asarray(column.cast(pa.float64(), safe=False))
    text = table.text(name)
    if table.decimal == ".":
        with suppress(pa.ArrowInvalid):  # Plain numbers need none of the work below.
            return np.asarray(pc.if_else(pc.equal(text, ""), "nan", text).cast(pa.float64()))
    return parse_numbers(text, table.decimal, partial(table.refuse, name), advice)
