"""JSON Lines: an object on each line, whose keys are the columns."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from omnitorch._frames import PADDING
from omnitorch._messages import TableError, quoted
from omnitorch._tables.header import check_width
from omnitorch._tables.records import as_column, cell_type, column_type
from omnitorch._tables.text import line_blocks

_BLOCK_CELLS = 2**18
_OPENING = re.compile(r'\s*(\[\s*)?\{\s*("(\\.|[^"\\])*"\s*:|\})')
_ONE_EACH = "JSON is read as JSON Lines, with one whole object on each line"


def is_json(start: str) -> bool:
    """Whether its first lines are mostly objects, or it opens a larger JSON document.

    One object above other text is a title, as some programs write above CSV.
    """
    lines = [line.strip() for line in start.strip().split("\n", 10)[:10] if line.strip()]
    if sum(bool(_OPENING.match(line)) for line in lines) > len(lines) / 2:
        return True
    return bool(_OPENING.match(start)) and not lines[0].endswith("}")


def json_types(path: Path, encoding: str) -> dict[str, pa.DataType]:
    """Every key with its column's type. It takes a whole pass, since any line may add a key."""
    found: dict[str, set[type]] = defaultdict(set)
    for _, record in _records(path, encoding):
        for key, value in record.items():
            found[key].add(cell_type(value))
        check_width(path, len(found))
    return {key: column_type(kinds) for key, kinds in found.items()}


def json_cells(
    path: Path, encoding: str, types: dict[str, pa.DataType]
) -> Iterator[tuple[pa.Table, np.ndarray]]:
    """Blocks of these keys' cells, with each row's line. A key that a line lacks is missing."""
    records = _records(path, encoding)
    while block := list(islice(records, _BLOCK_CELLS // max(len(types), 16))):
        lines, rows = zip(*block, strict=True)
        try:
            cells = {k: as_column([row.get(k) for row in rows], own) for k, own in types.items()}
        except UnicodeError as error:  # half of a pair such as \ud83d\ude00
            raise TableError(f"{path} has a \\u escape that is no character: {error}") from None
        yield pa.table(cells), np.array(lines)


def _records(path: Path, encoding: str) -> Iterator[tuple[int, dict[str, Any]]]:
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    lines = (
        text
        for block in line_blocks(path, encoding)
        for text in block.removesuffix("\n").split("\n")
    )
    for line, text in enumerate(lines, start=1):
        if not (text := text.strip(PADDING + "\x1a")):
            continue
        try:
            record = decoder.decode(text)
        except json.JSONDecodeError as error:
            problem = f"is not valid JSON ({error.msg}: character {error.colno}); {_ONE_EACH}"
            raise TableError(f"{path}, line {line}: {quoted(text)} {problem}") from None
        except (ValueError, RecursionError) as error:
            raise TableError(f"{path}, line {line}: {error}") from None
        if not isinstance(record, dict):
            raise TableError(f"{path}, line {line}: {quoted(text)} is not an object; {_ONE_EACH}")
        yield line, record


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        [(key, _)] = Counter(key for key, _ in pairs).most_common(1)
        raise ValueError(f"the key {quoted(key)} is given twice")
    return record
