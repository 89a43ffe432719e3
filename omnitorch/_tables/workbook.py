"""Excel workbooks (.xlsx), read and written with openpyxl."""

import math
import re
import warnings
from collections.abc import Iterable, Sequence
from datetime import date, datetime, time
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from omnitorch._frames import PADDING
from omnitorch._messages import TableError, counted, listed, note, quoted
from omnitorch._tables.header import SEARCHED_ROWS, Header, check_width, fold, header_among
from omnitorch._tables.records import LIKE_THOUSANDS, as_column, as_text, cell_type, column_type

_MOST_ROWS = 2**20 - 1
_MOST_CHARACTERS = 2**15 - 1
_MOST_DIGITS = 15
# How a workbook spells the characters that XML cannot hold.
_ESCAPED = re.compile("_x(00[0-9A-Fa-f]{2}|FFF[EF])_")
_NEEDS_ESCAPE = re.compile("[\0-\b\v-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)(\.\d+)?")

Row = tuple[int, dict[int, Any]]
"""A row's number in its sheet, and its filled cells by position."""


class Sheet(NamedTuple):
    header: Header
    columns: list[pa.Array]
    lines: np.ndarray


def read_sheet(path: Path, wanted: Sequence[str]) -> Sheet:
    """The first visible sheet among those that have the most of the wanted columns."""
    import openpyxl

    # It warns of styles and extensions that it would lose in saving, which is never done here.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            rows = list(_rows(_chosen_sheet(path, book.worksheets, wanted)))
        except (TableError, MemoryError):
            raise
        except Exception as error:  # whatever the zip and XML parsers make of the bytes
            raise TableError(
                f"{path} is a zip archive but not a whole Excel workbook ({error}); unpack it, or "
                "save it as .xlsx or CSV"
            ) from None
    places = sorted({place for _, cells in rows for place in cells})
    check_width(path, len(places))
    header = _header(rows[:SEARCHED_ROWS], places, wanted)
    rows = [row for row in rows if row[0] > header.last_line]
    if empty := rows and rows[-1][0] - header.last_line - len(rows):
        note(f"{path}: skipped {counted(empty, 'empty row')}")
    names, columns = [], []
    for name, place in zip(header.names, places, strict=True):
        values = [cells.get(place) for _, cells in rows]
        if name or any(value is not None for value in values):
            names.append(name)
            columns.append(as_column(values, column_type(set(map(cell_type, values)))))
    header = Header("", names, header.last_line, header.lines_above)
    return Sheet(header, columns, np.array([line for line, _ in rows]))


def _chosen_sheet(path: Path, sheets: list[Any], wanted: Sequence[str]) -> Any:
    found = {}
    for sheet in sheets:
        if sheet.sheet_state == "visible" and (rows := list(islice(_rows(sheet), SEARCHED_ROWS))):
            places = sorted({place for _, cells in rows for place in cells})
            names = _header(rows, places, wanted).names
            found[sheet] = len(set(map(fold, wanted)).intersection(map(fold, names)))
    if not found:
        raise TableError(f"{path} is empty")
    chosen = max(found, key=found.__getitem__)
    if others := [sheet.title for sheet in found if sheet is not chosen]:
        note(f"{path}: read the sheet {quoted(chosen.title)}, and not {listed(others)}")
    return chosen


def _header(rows: list[Row], places: list[int], wanted: Sequence[str]) -> Header:
    texts = [(line, [as_text(cells.get(place)) for place in places]) for line, cells in rows]
    header = header_among({"": texts}, wanted)
    assert header is not None  # since there are rows
    return header


def _rows(sheet: Any) -> Iterable[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    for line, row in enumerate(sheet.iter_rows(), start=1):
        values = ((place, _value(cell)) for place, cell in enumerate(row) if cell.value is not None)
        if cells := {place: value for place, value in values if value != ""}:
            yield line, cells


def _value(cell: Any) -> Any:
    value = cell.value
    if isinstance(value, str):
        return _ESCAPED.sub(lambda code: chr(int(code[1], 16)), value).strip(PADDING)
    if isinstance(value, datetime) and value.time() == time():
        return value.date()
    if type(value) is int and re.fullmatch("00+", shown := cell.number_format or ""):
        return str(value).zfill(len(shown))  # a code such as 02134
    return value


def write_sheet(chunks: Iterable[pa.Table], output: Path, scratch: Path) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    kept, count = [], 0
    for chunk in chunks:
        kept.append(chunk)
        if (count := count + len(chunk)) > _MOST_ROWS:
            raise TableError(
                f"cannot write {output}: a sheet holds {_MOST_ROWS:,} rows; write CSV or Parquet"
            )
    table = pa.concat_tables(kept)
    columns = [[name, *_cells(table[name])] for name in table.column_names]
    for column in columns:
        if any(isinstance(value, str) and len(value) > _MOST_CHARACTERS for value in column):
            raise TableError(
                f"cannot write {output}: column {quoted(column[0])} has a cell longer than a "
                f"workbook's limit of {_MOST_CHARACTERS:,} characters; write CSV or Parquet"
            )
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def text_cell(text: str) -> Any:
        cell = WriteOnlyCell(sheet, _NEEDS_ESCAPE.sub(lambda c: f"_x{ord(c[0]):04X}_", text))
        cell.data_type = "s"  # never a formula
        return cell

    for row in zip(*columns, strict=True):
        sheet.append([text_cell(value) if isinstance(value, str) else value for value in row])
    book.save(scratch)


def _cells(column: pa.ChunkedArray) -> list[Any]:
    """Numbers, booleans and dates where a workbook holds them faithfully, and otherwise text."""
    if pa.types.is_float32(column.type):  # 0.1 and not 0.10000000149
        column = column.cast(pa.string()).cast(pa.float64())
    values = [None if value == "" or value != value else value for value in column.to_pylist()]
    if _spells_numbers([value for value in values if value is not None]):
        return [value and float(value) for value in values]
    return [value if _fits(value) else as_text(value) for value in values]


def _spells_numbers(values: list[Any]) -> bool:
    """Whether text is plain numbers, and not codes such as 007, long identifiers or thousands."""
    if not all(isinstance(value, str) and _PLAIN_NUMBER.fullmatch(value) for value in values):
        return False
    pointed = [value for value in values if "." in value]
    if pointed and all(LIKE_THOUSANDS.fullmatch(value) for value in pointed):
        return False
    return all(len(value.partition(".")[0]) <= _MOST_DIGITS for value in values)


def _fits(value: Any) -> bool:
    if isinstance(value, float | Decimal):
        return math.isfinite(value)
    if isinstance(value, int):
        return abs(value) < 10**_MOST_DIGITS
    if isinstance(value, date):
        return value.year >= 1900 and getattr(value, "tzinfo", None) is None
    return value is None
