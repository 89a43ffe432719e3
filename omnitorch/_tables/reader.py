"""The one place where tables are read: CSV, TSV and JSON Lines (or gzip), .xlsx and Parquet."""

import os
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet
from tqdm import tqdm

from omnitorch._datasets import ADULT_FILE
from omnitorch._messages import TableError, counted, note, quoted
from omnitorch._tables import limits
from omnitorch._tables.delimited import delimited_cells
from omnitorch._tables.header import Header, check_width, find_column, find_header
from omnitorch._tables.json_lines import is_json, json_cells, json_types
from omnitorch._tables.numbers import decimal_mark
from omnitorch._tables.standard_input import STANDARD_INPUT, copy_of_standard_input
from omnitorch._tables.table import Table
from omnitorch._tables.text import check_file, find_encoding, line_blocks
from omnitorch._tables.workbook import read_sheet

ADULT = "omnitorch:adult"
UNNAMED = "Unnamed: "  # With the column's position, as pandas writes it.

Blocks = Iterator[tuple[pa.Table, np.ndarray | None]]


def locate(path: str | os.PathLike[str]) -> Path:
    if path == ADULT:
        return ADULT_FILE
    if path == STANDARD_INPUT:
        return Path("/dev/stdin")  # so that a file behind it is known to be an input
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
    piped = source == STANDARD_INPUT
    with copy_of_standard_input() if piped else nullcontext(locate(source)) as path:
        yield from _chunks(path, wanted, others, encoding, decimal)


def _chunks(
    path: Path, wanted: Sequence[str], others: bool, encoding: str | None, decimal: str | None
) -> Iterator[Table]:
    separator, blocks = _blocks(path, wanted, others, encoding)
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


def _blocks(
    path: Path, wanted: Sequence[str], others: bool, encoding: str | None
) -> tuple[str | None, Blocks]:
    """The separator, if any, and the cells. The content tells the format, whatever the name."""
    check_file(path)
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return None, _parquet_blocks(path, wanted, others)
    if magic == b"PK\x03\x04":
        header, columns, lines = read_sheet(path, wanted)
        return None, iter([(pa.table(columns, names=_header_names(path, header, wanted)), lines)])
    encoding = find_encoding(path, encoding)
    start = next(line_blocks(path, encoding), "")
    if is_json(start):
        return ",", _json_blocks(path, wanted, encoding)
    header = find_header(path, start, wanted)
    return header.separator, _text_blocks(path, header, wanted, encoding)


def _header_names(path: Path, header: Header, wanted: Sequence[str]) -> list[str]:
    names = _checked_names(path, header.names, wanted)
    if header.lines_above:
        note(f"{path}: skipped {counted(header.lines_above, 'line')} of text above the header")
    return names


def _json_blocks(path: Path, wanted: Sequence[str], encoding: str) -> Blocks:
    types = json_types(path, encoding)
    names = _checked_names(path, list(types), wanted)
    for cells, lines in json_cells(path, encoding, types):
        yield cells.rename_columns(names), lines


def _text_blocks(path: Path, header: Header, wanted: Sequence[str], encoding: str) -> Blocks:
    names = _header_names(path, header, wanted)
    # A separator at the end of every line does not make a column.
    width = max(position for position, name in enumerate(header.names) if name) + 1
    for cells, lines in delimited_cells(path, encoding, header):
        cells = cells.rename_columns(names)
        for name in names[width:]:
            if (filled := np.asarray(pc.binary_length(cells[name])) > 0).any():
                raise TableError(
                    f"{path}, line {lines[filled.argmax()]}: column {names.index(name) + 1} "
                    "has a value but no name in the header"
                )
        yield cells.select(range(width)), lines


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
