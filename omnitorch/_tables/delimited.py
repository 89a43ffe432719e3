"""Split CSV and its relatives into cells with Arrow, keeping each row's line number."""

import io
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from omnitorch._frames import PADDING
from omnitorch._messages import TableError, counted, note, quoted
from omnitorch._tables import limits
from omnitorch._tables.header import Header
from omnitorch._tables.text import count_lines, line_blocks

_BLOCK_CHARACTERS = 2**22
_LINE_END = r"\r\n|\r|\n"
_OPEN = '"[^"]*(?:""[^"]*)*'  # A quoted cell without its closing quote.


def delimited_cells(
    path: Path, encoding: str, header: Header
) -> Iterator[tuple[pa.Table, np.ndarray]]:
    """Blocks of trimmed text cells with the line on which each row starts. No empty rows."""
    empty = 0
    for line, block in _row_blocks(path, encoding, header):
        cells, lines = _parse(path, block, line, header)
        filled = np.zeros(len(lines), dtype=bool)
        for column in cells.columns:
            filled |= np.asarray(pc.binary_length(column)) > 0
        empty += int((~filled).sum())
        yield cells.filter(filled), lines[filled]
    if empty:
        note(f"{path}: skipped {counted(empty, 'empty row')}")


def _row_blocks(path: Path, encoding: str, header: Header) -> Iterator[tuple[int, str]]:
    """The text below the header, cut between rows, with each block's first line.

    Quoting is checked here, since Arrow would let a stray quote swallow the rows after it.
    """
    sep = header.separator
    cell = rf'(?: *{_OPEN}" *| *(?:[^ "{sep}\r\n][^{sep}\r\n]*)?)'
    leading_cells = f"(?:{cell}[{sep}])*"
    whole_rows = rf"(?:{leading_cells}{cell}[\r\n])*"
    # Arrow sees a quote only as a cell's very first character.
    spaced = re.compile(rf'(?<![^{sep}\r\n]) *({_OPEN}")')
    blocks = line_blocks(path, encoding, keep_ends=True)  # those inside quotes are data
    line = header.last_line + 1
    text = "".join(re.split(_LINE_END, next(blocks), maxsplit=header.last_line)[header.last_line :])
    for more in chain(blocks, [None]):
        text += more or ("\n" if text and not text.endswith(("\r", "\n")) else "")
        if more and len(text) < _BLOCK_CHARACTERS:
            continue
        rest = _after(whole_rows, text) if '"' in text else ""
        if rows := text[: len(text) - len(rest)]:
            yield line, spaced.sub(r"\1", rows) if ' "' in rows else rows
        line, text = line + count_lines(rows), rest
        if rest:
            bad = _after(leading_cells, rest)
            # The block may simply end inside a cell of several lines.
            if not more or len(rest) > limits.LINE_CHARACTERS or _after(f" *{_OPEN}", bad):
                line += count_lines(rest) - count_lines(bad)
                raise TableError(
                    f"{path}, line {line}: the quote that opens {quoted(bad[:30])} is not closed "
                    'at the end of its cell; write a quote inside a quoted cell as ""'
                )


def _after(pattern: str, text: str) -> str:
    """What follows the text's longest start that matches. Arrow's matcher takes linear time."""
    if pc.match_substring_regex(text, f"^{pattern}$").as_py():
        return ""
    return pc.replace_substring_regex(text, f"^{pattern}", "", max_replacements=1).as_py()


def _parse(path: Path, text: str, line: int, header: Header) -> tuple[pa.Table, np.ndarray]:
    keys = [str(position) for position in range(len(header.names))]
    misfits: list[Any] = []

    def set_aside(row: Any) -> str:
        misfits.append(row)
        return "skip"

    data = text.encode()
    cells = csv.read_csv(
        io.BytesIO(data),
        csv.ReadOptions(column_names=keys, use_threads=False, block_size=len(data) + 1),
        csv.ParseOptions(
            delimiter=header.separator,
            newlines_in_values=True,
            ignore_empty_lines=False,
            invalid_row_handler=set_aside,
        ),
        csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
    )
    kept = np.ones(cells.num_rows + len(misfits), dtype=bool)
    kept[[row.number - 1 for row in misfits]] = False
    heights = np.ones(len(kept), dtype=np.int64)
    if len(kept) < count_lines(text):
        for column in cells.columns:
            heights[kept] += np.asarray(pc.count_substring_regex(column, _LINE_END))
    lines = line + heights.cumsum() - heights
    for row in misfits:
        if row.text.strip(PADDING + header.separator):
            raise TableError(
                f"{path}, line {lines[row.number - 1]}: {quoted(row.text)} has "
                f"{counted(row.actual_columns, 'cell')}, but the header has {len(keys)}; "
                f"a cell that holds {quoted(header.separator)} must be in quotes"
            )
    return pa.table([pc.utf8_trim(c, PADDING) for c in cells.columns], names=keys), lines[kept]
