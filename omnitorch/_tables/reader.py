"""The one place where tables are read: CSV, TSV, either with gzip, and Parquet."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet
from tqdm import tqdm

from omnitorch._messages import TableError, counted, note, quoted
from omnitorch._tables import limits
from omnitorch._tables.delimited import delimited_cells
from omnitorch._tables.header import check_width, find_column, find_header
from omnitorch._tables.numbers import decimal_mark
from omnitorch._tables.table import Table
from omnitorch._tables.text import check_file, find_encoding, line_blocks

ADULT = "omnitorch:adult"
UNNAMED = "Unnamed: "  # With the column's position, as pandas writes it.

Blocks = Iterator[tuple[pa.Table, np.ndarray | None]]


def locate(path: str | os.PathLike[str]) -> Path:
    if path == ADULT:
        return Path(__file__).parents[1] / "_datasets" / "adult.csv.gz"
    return Path(path).expanduser()


def read_chunks(
    source: str | os.PathLike[str],
    wanted: Sequence[str],
    *,
    others: bool = True,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Iterator[Table]:
    """Read a table a few megabytes at a time.

    It must have the columns ``wanted``. The rest are kept as well if ``others`` is true.
    """
    if decimal not in (None, ".", ","):
        raise TableError(f"decimal must be '.' or ',', not {quoted(decimal)}")
    path = locate(source)
    check_file(path)
    with path.open("rb") as file:
        is_parquet = file.read(4) == b"PAR1"
    separator = None
    if is_parquet:
        blocks = _parquet_blocks(path, wanted, others)
    else:
        separator, blocks = _text_blocks(path, wanted, encoding)
    count = 0
    with tqdm(desc="reading", unit=" rows", unit_scale=True, delay=2, leave=False) as progress:
        for cells, lines in blocks:
            if not cells.num_rows:
                continue
            table = Table(path, cells, count + 1, lines)
            _check_cell_sizes(table)
            decimal = decimal or decimal_mark(table, separator)
            if not others:
                cells = cells.select(list(dict.fromkeys(map(table.find, wanted))))
            yield replace(table, cells=cells, decimal=decimal)
            count += len(table)
            progress.update(len(table))
    if not count:
        raise TableError(f"{path} has a header but no rows")


def read_table(
    source: str | os.PathLike[str],
    wanted: Sequence[str],
    *,
    others: bool = True,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Table:
    chunks = read_chunks(source, wanted, others=others, encoding=encoding, decimal=decimal)
    return Table.join(list(chunks))


def _checked_names(path: Path, names: Sequence[str], wanted: Sequence[str]) -> list[str]:
    names = [name.strip() or f"{UNNAMED}{position}" for position, name in enumerate(names)]
    for name in wanted:
        find_column(path, names, name)
    first: dict[str, int] = {}
    for position, name in enumerate(names, start=1):
        if first.setdefault(name, position) != position:
            raise TableError(
                f"{path}: columns {first[name]} and {position} are both called {quoted(name)}; "
                "rename one"
            )
    return names


def _text_blocks(path: Path, wanted: Sequence[str], encoding: str | None) -> tuple[str, Blocks]:
    encoding = find_encoding(path, encoding)
    header = find_header(path, next(line_blocks(path, encoding), ""), wanted)
    names = _checked_names(path, header.names, wanted)
    if header.lines_above:
        note(f"{path}: skipped {counted(header.lines_above, 'line')} of text above the header")
    # A separator at the end of every line does not make a column.
    width = max(position for position, name in enumerate(header.names) if name) + 1

    def blocks() -> Blocks:
        for cells, lines in delimited_cells(path, encoding, header):
            cells = cells.rename_columns(names)
            for name in names[width:]:
                if (filled := np.asarray(pc.binary_length(cells[name])) > 0).any():
                    raise TableError(
                        f"{path}, line {lines[filled.argmax()]}: column {names.index(name) + 1} "
                        "has a value but no name in the header"
                    )
            yield cells.select(range(width)), lines

    return header.separator, blocks()


def _parquet_blocks(path: Path, wanted: Sequence[str], others: bool) -> Blocks:
    try:
        with parquet.ParquetFile(path) as file:
            stored = file.schema_arrow.names
            check_width(path, len(stored))
            names = dict(zip(_checked_names(path, stored, wanted), stored, strict=True))
            if not others:
                needed = [find_column(path, list(names), name) for name in wanted]
                names = {name: names[name] for name in needed}
            size = max(256, 2**20 // max(len(names), 16))
            for batch in file.iter_batches(size, columns=list(names.values())):
                yield pa.table({new: batch[old] for new, old in names.items()}), None
    except (pa.ArrowException, OSError) as error:
        raise TableError(f"{path} is a damaged or incomplete Parquet file: {error}") from None


def _check_cell_sizes(table: Table) -> None:
    for name, column in zip(table.names, table.cells.columns, strict=True):
        if pa.types.is_dictionary(column.type):
            column = table.column(name)
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            table.refuse(
                name,
                np.asarray(pc.utf8_length(column).fill_null(0)) > limits.CELL_CHARACTERS,
                f"is longer than the limit of {limits.CELL_CHARACTERS:,} characters for a cell",
            )
