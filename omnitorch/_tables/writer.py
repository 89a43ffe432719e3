"""Write a table chunk by chunk: CSV, TSV, either with gzip, .xlsx or Parquet."""

import csv
import gzip
import io
import os
import re
import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from omnitorch._core import replacing
from omnitorch._frames import NUMBER, matches
from omnitorch._messages import TableError, printable
from omnitorch._tables.workbook import write_sheet

# Any other ending, such as .txt or .out, says nothing about the content, and gets CSV.
_UNWRITABLE = re.compile(
    r"\.(xls[bm]?|ods|numbers|jsonl?|ndjson|xml|html?|ya?ml|pdf|docx?|feather|arrow|ipc|orc|avro"
    r"|pkl|pickle|np[yz]|h5|hdf5?|db|sqlite3?|duckdb|dta|sav|sas7bdat|rds|mat|zip|7z|tar|tgz|bz2"
    r"|xz|zst|lz4)(\.gz)?$|\.(xlsx|parquet|pq)\.gz$"
)


def check_output(output: str | os.PathLike[str], inputs: Iterable[str | os.PathLike[str]]) -> None:
    """Refuse, before any work is done, an output that cannot be written or is also an input."""
    path = Path(output)
    if path.is_dir():
        raise IsADirectoryError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: the folder {path.parent} does not exist")
    if path.exists() and not path.is_file():
        raise TableError(f"cannot write {path}: it is a pipe or a device, not a file")
    for source in inputs:
        if path.exists() and os.path.exists(source) and path.samefile(source):
            raise TableError(f"cannot write {path}: that would overwrite the input {source}")


def write_table(chunks: Iterator[pa.Table], output: Path | None) -> None:
    """Write in the format that the name's ending says, or as CSV to standard output."""
    if output is not None and (ending := _UNWRITABLE.search(output.name.lower())):
        raise TableError(
            f"cannot write {output}: {ending[0]} is not among the formats, which are .csv, .tsv, "
            ".csv.gz, .tsv.gz, .xlsx and .parquet"
        )
    first = next(chunks)
    chunks = chain([first], chunks)
    if output is None:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8", newline="")  # Data does not follow the locale.
        _write_text(chunks, sys.stdout, ",")
        return
    name = output.name.lower()
    with replacing(output) as scratch:
        if name.endswith((".parquet", ".pq")):
            with parquet.ParquetWriter(scratch, first.schema) as writer:
                for chunk in chunks:
                    writer.write_table(chunk)
        elif name.endswith(".xlsx"):
            write_sheet(chunks, output, scratch)
        else:
            opener = gzip.open if name.endswith(".gz") else open
            with opener(scratch, "wt", encoding="utf-8", newline="") as file:
                _write_text(chunks, file, "\t" if name.endswith((".tsv", ".tsv.gz")) else ",")


def _write_text(chunks: Iterator[pa.Table], file: IO[str], separator: str) -> None:
    writer = csv.writer(file, delimiter=separator, lineterminator="\n")
    for position, chunk in enumerate(chunks):
        if position == 0:
            writer.writerow(_inert(pa.chunked_array([chunk.column_names]), file.isatty()))
        writer.writerows(zip(*(_inert(c, file.isatty()) for c in chunk.columns), strict=True))


def _inert(column: pa.ChunkedArray, terminal: bool) -> list[str]:
    """Cells as text that neither a spreadsheet nor a terminal will act on."""
    try:
        text = column.cast(pa.string())
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        text = pa.chunked_array(
            [[v if v is None else str(v) for v in column.to_pylist()]], "string"
        )
    # The csv module leaves a lone carriage return unquoted, where it would start a row.
    text = pc.replace_substring_regex(text.fill_null(""), r"\r([^\n]|$)", "\n\\1")
    formula = matches(text, r"(?s)\s*[=+@＝＋－＠-].+|[=@]")
    if formula.any():
        formula &= ~matches(text, NUMBER)
        text = pc.if_else(formula, pc.binary_join_element_wise("'", text, ""), text)
    cells = text.to_pylist()
    return list(map(printable, cells)) if terminal else cells
