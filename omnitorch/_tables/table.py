"""A table that remembers where its rows came from, so that an error can point at a cell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from omnitorch._frames import PADDING
from omnitorch._messages import TableError, quoted
from omnitorch._tables.header import find_column


@dataclass(frozen=True)
class Table:
    """Cells are text if they came from a text file, and keep their types from other formats."""

    path: Path
    cells: pa.Table
    first_row: int = 1
    lines: np.ndarray | None = None
    decimal: str | None = None  # The file's decimal mark, if it is known.

    def __len__(self) -> int:
        return self.cells.num_rows

    @property
    def names(self) -> list[str]:
        return self.cells.column_names

    @staticmethod
    def join(parts: Sequence["Table"]) -> "Table":
        lines = [part.lines for part in parts if part.lines is not None]
        cells = pa.concat_tables([part.cells for part in parts])
        return replace(parts[0], cells=cells, lines=np.concatenate(lines) if lines else None)

    def split(self, size: int) -> Iterator["Table"]:
        for start in range(0, len(self), size):
            lines = None if self.lines is None else self.lines[start : start + size]
            cells = self.cells.slice(start, size)
            yield replace(self, cells=cells, first_row=self.first_row + start, lines=lines)

    def find(self, name: str) -> str:
        return find_column(self.path, self.names, name)

    def column(self, name: str) -> pa.ChunkedArray:
        column = self.cells[self.find(name)]
        return (
            column.cast(column.type.value_type) if pa.types.is_dictionary(column.type) else column
        )

    def text(self, name: str) -> pa.ChunkedArray:
        """A column as trimmed text. A missing value is the empty string."""
        column = self.column(name)
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column.cast(pa.float64())), None, column)
        try:
            text = column.cast(pa.string())
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            raise TableError(
                f"{self.path}, column {quoted(name)}: holds {column.type}, not numbers or text"
            ) from None
        if self.lines is not None:  # A label is the same whichever system ended its lines.
            text = pc.replace_substring(text, "\r\n", "\n")
        return pc.utf8_trim(text.fill_null(""), PADDING)

    def error(self, name: str, where: np.ndarray, problem: str) -> TableError:
        """An error at the first row of the mask ``where``: its place, its value, the problem."""
        index = int(np.argmax(where))
        value = self.text(name)[index].as_py()
        line = "" if self.lines is None else f" (line {self.lines[index]})"
        return TableError(
            f"{self.path}, column {quoted(self.find(name))}, row {self.first_row + index}{line}: "
            f"{quoted(value) if value else 'an empty cell'} {problem}"
        )

    def refuse(self, name: str, where: np.ndarray, problem: str) -> None:
        if where.any():
            raise self.error(name, where, problem)
