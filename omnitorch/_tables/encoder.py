"""Learning an `Encoder` from a table file, with the matrix that stands for its rows as a tensor."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from omnitorch._frames import (
    Calendar,
    Category,
    Coded,
    Column,
    Encoder,
    Matrix,
    MatrixField,
    Number,
    Numeric,
    Scaled,
    Score,
    by_name,
    check_group_count,
    learn_feature,
    learn_group,
    tidied,
)
from omnitorch._messages import TableError, listed, note, quoted
from omnitorch._tables.reader import UNNAMED
from omnitorch._tables.source import AS_TEXT, TableSource
from omnitorch._tables.table import Table

_INDICATED_LEVELS = 100
_RAREST_LEVEL = 3  # A rarer level can only be memorised.
_CORRECT_IT = "; correct it, or list the column under categorical"

Selection = np.ndarray | slice


def learn_groups(source: TableSource, names: list[str]) -> list[Coded]:
    groups = []
    for name in dict.fromkeys(map(source.table.find, names)):
        column = source.column(name, None, _CORRECT_IT)
        groups.append(learn_group(name, column, note, AS_TEXT, as_text=name in source.as_text))
    check_group_count(groups)
    return groups


def learn_encoder(
    source: TableSource,
    seen: Selection,
    *,
    score: Sequence[Score] | None,
    groups: list[str],
    features: list[str],
) -> Encoder:
    """Types come from all rows; medians, spreads and levels from the rows ``seen``.

    The groups are features too. Their indicators are in the matrix, where a model finds its score.
    """
    grouped = {group.name: group for group in learn_groups(source, groups)}
    numbers: list[Numeric] = []
    categories: list[Coded] = []
    flat: list[MatrixField] = []
    # Sorted, so that the order of a file's columns does not change the predictor.
    for name in sorted(set(map(source.table.find, features)), key=by_name):
        field, column = _learn_feature(source, name)
        if isinstance(field, Number):
            numbers.append(scaled := _scaled(name, column.values[seen].astype(np.float64)))
            flat.append(scaled)
        elif isinstance(field, Calendar):
            numbers.append(field)
        elif field is not None and name not in grouped:
            column = tidied(column.take(seen))
            categories.append(Category(name, list(column.labels)))
            flat += [common] if (common := _commonest(name, column)).labels else []
    taken = {field.name for field in numbers}
    categories += [group for name, group in grouped.items() if name not in taken]
    for fields, title in ((numbers, "numeric"), (categories, "categorical")):
        if fields:
            note(f"{title} features: {listed(field.name for field in fields)}")
    encoder = Encoder(
        [], numbers, categories, matrix=Matrix([*(score or ())], [*grouped.values()], flat)
    )
    if not encoder.names:
        raise TableError("there is no score, group or feature column to predict from")
    return replace(encoder, columns=encoder.names)


def _learn_feature(
    source: TableSource, name: str
) -> tuple[Number | Calendar | Category | None, Column]:
    kind = source.kind(name)
    column = source.column(name, kind, _CORRECT_IT)
    if kind == "empty":
        note(f"column {quoted(name)} is left out: it has no values")
        return None, column
    field = learn_feature(name, column, note, as_text=name in source.as_text)
    if kind == "date" and isinstance(field, Category):
        note(f"column {quoted(name)} is left out: some of its dates cannot be read")
        return None, column
    return field, column


def _scaled(name: str, values: np.ndarray) -> Scaled:
    missing = np.isnan(values)
    median = 0.0 if missing.all() else float(np.median(values[~missing]))
    filled = np.where(missing, median, values)
    spread = float(filled.std()) if np.ptp(filled) else 0.0
    return Scaled(name, median, float(filled.mean()), spread or 1.0, bool(missing.any()))


def _commonest(name: str, column: Column) -> Category:
    counts = np.bincount(column.values, minlength=len(column.labels))
    commonest = np.argsort(-counts, kind="stable")[:_INDICATED_LEVELS]
    kept = sorted(code for code in commonest if counts[code] >= _RAREST_LEVEL)
    return Category(name, [column.labels[code] for code in kept])


def other_columns(table: Table, taken: list[str]) -> list[str]:
    """The default features: every named column that has no other role."""
    names = set(table.names) - set(map(table.find, taken))
    if unnamed := sorted(name for name in names if name.startswith(UNNAMED)):
        note(f"left out for want of a name in the header: {listed(unnamed)}")
    return sorted(names.difference(unnamed))
