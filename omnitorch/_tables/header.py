"""Find a text table's separator and header, and match column names."""

import csv
import difflib
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from omnitorch._messages import TableError, listed, quoted
from omnitorch._tables import limits

_SEPARATORS = ",;\t|"
SEARCHED_ROWS = 100


@dataclass(frozen=True)
class Header:
    separator: str
    names: list[str]
    last_line: int
    lines_above: int  # Those with any text: a title, say.


def fold(name: str) -> str:
    """A name without the differences that people do not see or mean.

    >>> fold(" Hours  per Week ")
    'hours per week'
    """
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def find_column(path: Path, names: Sequence[str], wanted: str) -> str:
    """The table's own spelling of ``wanted``."""
    matches = [n for n in names if n == wanted] or [n for n in names if fold(n) == fold(wanted)]
    if len(matches) > 1:
        raise TableError(f"{path} has {len(matches)} columns called {quoted(wanted)}; rename one")
    if not matches:
        close = difflib.get_close_matches(wanted, names, n=1, cutoff=0.7)
        hint = f" (did you mean {quoted(close[0])}?)" if close else ""
        raise TableError(
            f"{path} has no column {quoted(wanted)}{hint}; its columns are {listed(names)}"
        )
    return matches[0]


def check_width(path: Path, columns: int) -> None:
    if columns > limits.COLUMNS:
        raise TableError(f"{path} has {columns:,} columns; the limit is {limits.COLUMNS:,}")


def find_header(path: Path, start: str, wanted: Sequence[str]) -> Header:
    header = header_among({mark: _rows(start, mark) for mark in _SEPARATORS}, wanted)
    if header is None:
        if start.strip(_SEPARATORS + " \n"):
            raise TableError(
                f"{path}: the header has an unclosed quote, or a name longer than the limit of "
                f"{limits.CELL_CHARACTERS:,} characters"
            )
        raise TableError(f"{path} is empty")
    check_width(path, len(header.names))
    return header


def header_among(
    readings: dict[str, list[tuple[int, list[str]]]], wanted: Sequence[str]
) -> Header | None:
    """The header is the row, under any separator, that holds the most of the wanted names.

    Among equals it is the first that is as wide as the rows around it, and mostly filled.
    """
    keys = set(map(fold, wanted))
    candidates = []
    for separator, rows in readings.items():
        widths = Counter(len(cells) for _, cells in rows)
        usual = max(widths, key=lambda width: (widths[width], width), default=0)
        below_full_row = False
        for position, (line, cells) in enumerate(rows):
            full = len(cells) == usual > 1 and sum(map(bool, cells)) > usual / 2
            # A row of data can hold a wanted name by chance, such as "y" for yes.
            if below_full_row and any(re.fullmatch(r"-?[\d.,]+%?", cell) for cell in cells):
                continue
            found = len(keys.intersection(map(fold, cells[: limits.COLUMNS + 1])))
            rank = (found, full, -position, len(cells))
            candidates.append((rank, Header(separator, cells, line, position)))
            below_full_row |= full
    return max(candidates, key=lambda candidate: candidate[0])[1] if candidates else None


def _rows(start: str, separator: str) -> list[tuple[int, list[str]]]:
    """The first rows that hold any text, each with the line that it ends on."""
    reader = csv.reader(io.StringIO(start), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for cells in islice(reader, SEARCHED_ROWS):
            cells = [cell.strip().strip("\ufeff\0") for cell in cells]
            if any(cells):
                rows.append((reader.line_num, cells))
    except csv.Error:
        pass  # A huge cell. The rows before it are enough, and the reader names its place.
    return rows
