"""How the library speaks to its user: errors, notes, and quoting of the user's own text."""

import logging
import sys
import unicodedata
import warnings
from collections.abc import Iterable

LOGGER = logging.getLogger("omnitorch.tables")

# Control, format (such as right-to-left overrides), surrogate and line-breaking characters.
_UNPRINTABLE = {"Cc", "Cf", "Cs", "Zl", "Zp"}
_JOINERS = "\u200c\u200d"  # Part of ordinary spelling in Persian, Indic scripts and emoji.
_CALLERS = {"omnitorch", "torch", "lightning", "contextlib"}


class TableError(ValueError):
    """A table that cannot be used as it stands. The message says where and why."""


def note(message: str) -> None:
    """Tell the user of a choice that was made for them."""
    LOGGER.warning("%s", printable(message))


def warn(message: str) -> None:
    """Raise a `UserWarning` at the line of the user's code that called the library."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in _CALLERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def printable(text: str) -> str:
    r"""Spell out the characters that a terminal would obey instead of showing.

    >>> print(printable("\x1b[31mZoë\n"))
    \x1b[31mZoë\n
    """
    return "".join(
        ascii(c)[1:-1] if unicodedata.category(c) in _UNPRINTABLE and c not in _JOINERS else c
        for c in text
    )


def quoted(value: object) -> str:
    text = str(value)
    return f"'{printable(text if len(text) <= 60 else text[:57] + '...')}'"


def listed(values: Iterable[object], most: int = 20) -> str:
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(quoted, items[:most])) + rest


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
