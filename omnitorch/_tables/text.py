"""From a file's bytes to its text: compression and character encoding."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from omnitorch._messages import TableError, note, quoted
from omnitorch._tables import limits

_MARKS = (  # UTF-32's mark begins with UTF-16's, so it comes first.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN = {
    b"PK\x03\x04": "a zip archive or an Excel workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook in the old .xls format, or one with a password",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"%PDF": "a PDF document",
    b"\x89PNG": "a picture",
}
_FORMATS = "CSV, TSV, JSON Lines, .xlsx or Parquet"
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 949, 950)] + ["gbk"]
# Western text has its accents one or two at a time, inside words. Another code page read as
# Windows-1252 gives whole words of them, or symbols where letters should be.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|(?<![A-Za-z\x80-\uffff])[¡-ÿ]{2,}(?![A-Za-z\x80-\uffff])"
    r"|[£¥³¹¼¾¯ƒ][a-zà-ÿ]|[a-z][¹¿¾]|\ufffd"
)


def check_file(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    if not path.is_file():
        raise TableError(f"{path} is a pipe or a device; save its content to a file first")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, unpacked if they are gzip, whatever the file is called."""
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"\x1f\x8b":
            yield file
            return
        try:
            yield cast(IO[bytes], gzip.GzipFile(fileobj=file))
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise TableError(f"{path} is a damaged or incomplete gzip file: {error}") from None


def line_blocks(path: Path, encoding: str, *, keep_ends: bool = False) -> Iterator[str]:
    r"""The text in blocks of whole lines. Every line end is ``\n``, unless they are kept."""
    with open_bytes(path) as file:
        text = io.TextIOWrapper(
            file, encoding=encoding, errors="surrogateescape", newline="" if keep_ends else None
        )
        line = 1
        try:
            while block := text.read(2**18):
                rest = text.readline(limits.LINE_CHARACTERS)
                if len(rest) == limits.LINE_CHARACTERS:
                    line += count_lines(block)
                    raise TableError(
                        f"{path}, line {line}: longer than the limit of "
                        f"{limits.LINE_CHARACTERS:,} characters for a line"
                    )
                block += rest
                yield block
                line += count_lines(block)
        except UnicodeError as error:
            raise TableError(f"{path} is not valid {encoding} text: {error}") from None


def count_lines(text: str) -> int:
    """The number of line ends of any kind."""
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def find_encoding(path: Path, declared: str | None = None) -> str:
    """The encoding in which the whole file is valid. A guess is always reported."""
    with open_bytes(path) as file:
        start = file.read(4096)
    for magic, kind in _FOREIGN.items():
        if start.startswith(magic):
            raise TableError(f"{path} is {kind}; save it as {_FORMATS}")
    if declared is None:
        encoding = _marked_encoding(start)
    else:
        try:
            "".encode(declared)
            encoding = codecs.lookup(declared).name
        except LookupError:
            raise TableError(f"unknown encoding {quoted(declared)}; try cp1252") from None
    if encoding is not None:
        encoding = "utf-8-sig" if encoding == "utf-8" else encoding
        if stray := _first_stray_bytes(path, encoding):
            raise _stray_error(path, encoding, *stray)
        return encoding
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50 + 2:
        raise TableError(f"{path} is not text; save it as {_FORMATS}")
    stray = _first_stray_bytes(path, "utf-8-sig")
    return "utf-8-sig" if stray is None else _code_page(path, *stray)


def _marked_encoding(start: bytes) -> str | None:
    if start.startswith(codecs.BOM_UTF8):
        return "utf-8"
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # UTF-16 without a mark: digits and separators have a zero in every second byte.
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


_STRAY = re.compile("[\udc80-\udcff]")


def _first_stray_bytes(path: Path, encoding: str) -> tuple[int, list[str], bool] | None:
    """The first line that does not decode, a sample of such lines, and whether other lines
    hold good non-ASCII text in greater number."""
    first, line, good = 0, 1, 0
    sample: list[str] = []
    for block in line_blocks(path, encoding):
        for offset, text in enumerate([] if block.isascii() else block.split("\n")):
            if _STRAY.search(text):
                first = first or line + offset
                sample.append(text)
            else:
                good += not text.isascii()
        if len(sample) >= 1000:
            break
        line += block.count("\n")
    return (first, sample[:1000], good >= len(sample)) if sample else None


def _stray_error(path: Path, encoding: str, line: int, sample: list[str], _: bool) -> TableError:
    return TableError(
        f"{path}, line {line}: {quoted(_STRAY.sub('?', sample[0]))} is not valid "
        f"{encoding.removesuffix('-sig')}; save the file as UTF-8, or name its encoding"
    )


def _code_page(path: Path, line: int, sample: list[str], mostly_utf8: bool) -> str:
    raw = "\n".join(sample).encode("utf-8", "surrogateescape")
    encoding = None if mostly_utf8 else "cp1252"
    if encoding and _NOT_WESTERN.search(raw.decode("cp1252", "replace")):
        import charset_normalizer

        # Only the cells beyond ASCII say anything about the code page.
        cells = (c for c in re.split(rb'[,;\t"\n]', raw) if not c.isascii())
        words = b" ".join(cells)[: 2**16].rsplit(b" ", 1)[0]
        match = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
        encoding = match.encoding if match else None
    if encoding is None or _first_stray_bytes(path, encoding):
        raise _stray_error(path, "utf-8", line, sample, mostly_utf8)
    example = next(c for c in re.split('[,;\t"\n]', raw.decode(encoding)) if not c.isascii())
    note(
        f"{path} is not UTF-8 and was read as {encoding}, which gives {quoted(example)} on line "
        f"{line}; if that is wrong, name its encoding"
    )
    return encoding
