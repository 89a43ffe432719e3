"""A table file's columns, typed from their text, for the encoder that also reads frames."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pyarrow as pa

from omnitorch._frames import BLANKS, EXACT_IN_DOUBLE, Column, Kind, Scale, matches, read_column
from omnitorch._tables.columns import kind_of, labels, read_scores
from omnitorch._tables.numbers import read_numbers
from omnitorch._tables.table import Table

AS_TEXT = "list it under categorical"
_TRIED_ROWS = 100


class TableSource:
    """A `Source`. The columns in ``categorical`` are labels, whatever they look like."""

    def __init__(self, table: Table, categorical: Sequence[str] = ()) -> None:
        self.table = table
        self.as_text = set(map(table.find, categorical))

    def __len__(self) -> int:
        return len(self.table)

    def kind(self, name: str) -> Kind:
        return "category" if name in self.as_text else kind_of(self.table, name)

    def column(self, name: str, wanted: Kind | None = None, advice: str = "") -> Column:
        kind, cells = wanted or self.kind(name), self.table.column(name)
        if pa.types.is_temporal(cells.type) and kind != "category":
            return read_column(cells, name)
        if kind == "number" and not self._holds_booleans(name):
            return Column("number", self._numbers(name, advice))
        return Column("category", *labels(self.table, name))

    def scores(self, name: str, scale: Scale) -> np.ndarray:
        return read_scores(self.table, name, scale, "a fit with --data.scale")

    def ids(self, name: str) -> Column:
        """As text, which keeps every digit. NA and the like are missing ids."""
        column = self.column(name, "category")
        known = ["" if own.lower() in BLANKS else own for own in column.labels]
        return replace(column, labels=known)

    def _holds_booleans(self, name: str) -> bool:
        """A frame's booleans are numbers, and a file spells them out."""
        words, first = "(?i:true|false|)", next(self.table.split(_TRIED_ROWS), self.table)
        if not matches(first.text(name), words).all():
            return False
        text = self.table.text(name)
        return bool(matches(text, words).all() and not matches(text, "").all())

    def _numbers(self, name: str, advice: str) -> np.ndarray:
        values = read_numbers(self.table, name, advice)
        sizes = np.abs(values)
        self.table.refuse(name, sizes > 1e150, "is infinite or too large; empty the cell instead")
        if (sizes > EXACT_IN_DOUBLE).any():
            with suppress(pa.ArrowInvalid):
                return np.asarray(self.table.text(name).cast(pa.int64()))
        return values
