"""The ``omnitorch`` command. A command's module, and torch with it, is imported only to run it."""

import importlib
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from omnitorch._cli.arguments import UsageError, parse
from omnitorch._messages import LOGGER, printable


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0, 1 for unusable input, or 2 for a wrong command line."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = parse(sys.argv[1:] if argv is None else list(argv))
        with _notes_on_stderr():
            importlib.import_module(f"omnitorch._cli.{arguments.command}").run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has all that it wants. Python would flush again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except (ValueError, OSError, MemoryError) as error:
        if os.environ.get("OMNITORCH_TRACEBACK"):
            raise
        _say(f"error: {_describe(error)}")
        return 2 if isinstance(error, UsageError) else 1
    return 0


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    return f"out of memory. {error}" if isinstance(error, MemoryError) else str(error)


def _say(message: str) -> None:
    line = " ".join(filter(None, (part.strip() for part in message.split("\n"))))
    print(f"omnitorch: {printable(line)}", file=sys.stderr)


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Every process of a distributed run reads the table, and one report of it is enough.
        if os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0":
            _say(f"note: {record.getMessage()}")


@contextmanager
def _notes_on_stderr() -> Iterator[None]:
    handler, propagate = _Notes(), LOGGER.propagate
    LOGGER.addHandler(handler)
    LOGGER.propagate = False
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            yield
    finally:
        LOGGER.removeHandler(handler)
        LOGGER.propagate = propagate
