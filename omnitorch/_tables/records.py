"""Columns from cells that each have a type of their own, as in a workbook or in JSON."""

import json
import re
from collections.abc import Collection, Sequence
from datetime import date, datetime
from typing import Any

import pyarrow as pa

_TYPES: list[tuple[set[type], pa.DataType]] = [
    ({bool}, pa.bool_()),
    ({int}, pa.int64()),
    ({int, float}, pa.float64()),
    ({date}, pa.date32()),
    ({date, datetime}, pa.timestamp("s")),
]
LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def cell_type(value: Any) -> type:
    """A whole number beyond 64 bits counts as text, which keeps its digits."""
    return str if type(value) is int and not -(2**63) <= value < 2**63 else type(value)


def column_type(found: Collection[type]) -> pa.DataType:
    """The type that holds cells of all these types. A mixture is text."""
    kinds = set(found) - {type(None)}
    return next((own for held, own in _TYPES if kinds and kinds <= held), pa.string())


def as_column(values: Sequence[Any], kind: pa.DataType) -> pa.Array:
    if kind == pa.string():
        values = [as_text(value) for value in values]
    elif kind == pa.float64():
        values = [value if value is None else float(value) for value in values]
    elif kind == pa.timestamp("s"):
        values = [datetime(v.year, v.month, v.day) if type(v) is date else v for v in values]
    return pa.array(values, kind)


def as_text(value: Any) -> str:
    """A cell as CSV would have it.

    >>> [as_text(value) for value in (None, True, 1.234, {"a": [1]})]
    ['', 'true', '1.2340', '{"a": [1]}']
    """
    if isinstance(value, bool | list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    text = "" if value is None else str(value)
    # The zero stops a true number from being taken for one with a thousands mark.
    return text + "0" if type(value) is float and LIKE_THOUSANDS.fullmatch(text) else text
