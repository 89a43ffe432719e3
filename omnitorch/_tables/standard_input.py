"""A table that arrives on standard input."""

import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from omnitorch._messages import TableError

STANDARD_INPUT = "-"


class _Copy(type(Path())):  # type: ignore[misc] # Path itself takes subclasses from Python 3.12
    """The copy's path, under the name that its user knows it by in messages."""

    def __fspath__(self) -> str:
        return super().__str__()

    def __str__(self) -> str:
        return "standard input"


@contextmanager
def copy_of_standard_input() -> Iterator[Path]:
    """Its bytes in a file, since finding the format and encoding takes several passes."""
    if sys.stdin is None or sys.stdin.isatty():
        raise TableError("- means standard input, but nothing is piped into it")
    with tempfile.TemporaryDirectory(prefix="omnitorch-") as folder:
        path = _Copy(folder, "table")
        with path.open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        yield path
