"""The audit's ``groups``: names of columns, and columns with too many values to be labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from omnitorch._frames import (
    AS_CATEGORY,
    Bands,
    Column,
    Frame,
    Periods,
    is_frame,
    learn_group,
    read_column,
)
from omnitorch._measures import Predictions, group_columns
from omnitorch._messages import listed, warn

_ROWS_PER_CODE = 5


def read_group_columns(groups: Any, features: Any, rows: Predictions) -> Any:
    """What `read_groups` takes, with many numbers in bands and dates in periods."""
    if callable(groups):
        if features is None:
            raise ValueError("groups= is a callable, so it needs features= to be called on")
        groups = groups(features)
    names = _names(groups, features, len(rows))
    if names:
        frame = Frame(features)
        frame.require(names)
        groups = {name: frame.series(name) for name in names}
    elif is_frame(groups) and (frame := Frame(groups)).repeats_names:
        groups = groups.set_axis([f"{name}[{i}]" for i, name in enumerate(frame.names)], axis=1)
    columns = group_columns(rows, groups)
    if not isinstance(columns, Mapping):
        return columns
    return {name: _coarse(str(name), own, named=bool(names)) for name, own in columns.items()}


def _names(groups: Any, features: Any, rows: int) -> list[str]:
    """The columns that are named. A text for each row is a column of labels instead."""
    items = [groups] if isinstance(groups, str) else groups
    if isinstance(items, set | frozenset):
        items = sorted(items, key=str)
    elif getattr(items, "ndim", 0) == 1 and len(items) != rows and is_frame(features):
        items = list(items)  # such as a slice of the frame's columns
    if not (isinstance(items, list | tuple) and items and all(isinstance(v, str) for v in items)):
        return []
    known = Frame(features).names if is_frame(features) else None
    if len(items) == rows and not (known and set(items) <= set(known) and len(set(items)) == rows):
        return []
    if known is None:
        raise ValueError(
            f"groups has {len(items)} texts ({listed(items, 3)}) for {rows} rows: as labels their "
            "lengths are mismatched, and as names of columns they need a frame as features="
        )
    return list(items)


def _coarse(name: str, values: Any, *, named: bool) -> Any:
    column = read_column(values, f"group {name!r}")
    if column.kind == "number" and not named and _are_codes(column):
        return values
    if hasattr(getattr(values, "dtype", None), "categories"):
        return values
    field = learn_group(name, column, warn, AS_CATEGORY, most=None)
    if not isinstance(field, Bands | Periods):
        return values
    return Column("category", field.codes_of(column), field.levels)


def _are_codes(column: Column) -> bool:
    """Whole numbers that repeat are labels, such as those of 50 states."""
    values = column.present()
    whole = values.dtype.kind != "f" or bool((values == np.floor(values)).all())
    return whole and len(np.unique(values)) * _ROWS_PER_CODE <= len(values)
