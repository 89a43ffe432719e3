"""Numbers as people write them: either decimal mark, thousands marks, percent signs, currencies."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from omnitorch._messages import quoted
from omnitorch._tables.amounts import SPACES, amount_pattern, negative_pattern, without_currency
from omnitorch._tables.table import Table, matches

MISSING = r"(?i:|na|n/a|#n/a|nan|null|none|<na>|\?|-|\.|\\N)"
_INFINITE = r"(?i:[+-]?(?:inf|infinity|∞))"
_SPACES = SPACES + "'’"


def _digits(decimal: str, thousands: str) -> str:
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""  # 12,34,567
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+{lakhs})"
    return rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"


_DIGITS = {".": _digits(".", ","), ",": _digits(",", ".")}
_PATTERNS = {
    mark: rf"[+−-]?{digits}(?:[eE][+-]?\d+)?(?:[{_SPACES}]?%)?" for mark, digits in _DIGITS.items()
}
NUMBER = "|".join(
    [
        *_PATTERNS.values(),
        _INFINITE,
        amount_pattern("|".join(_DIGITS.values())),
        # Without a mark, (1) and 2- are as likely to be labels.
        negative_pattern(r"\d+(?:[.,]\d{3})*[.,]\d+"),
    ]
)


def holds_numbers(column: pa.ChunkedArray) -> bool:
    kind = column.type
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)


def decimal_mark(table: Table, separator: str | None) -> str | None:
    """The mark that the table's numbers show, which settles a column like 1,234 and 5,678."""
    shown = set()
    for column in table.cells.slice(0, 1000).columns[:200]:
        if pa.types.is_string(column.type):
            text, _ = without_currency(column.fill_null(""))
            blank = matches(text, MISSING)
            fitting = [m for m, form in _PATTERNS.items() if (matches(text, form) | blank).all()]
            if len(fitting) == 1:
                shown.update(fitting)
    if len(shown) == 1:
        return shown.pop()
    return "." if separator == "," and not shown and not _has_comma(table) else None


def _has_comma(table: Table) -> bool:
    texts = (column for column in table.cells.columns if pa.types.is_string(column.type))
    return any(matches(column, r"[+-]?\d+,\d+").any() for column in texts)


def read_numbers(table: Table, name: str, advice: str = "") -> np.ndarray:
    """A column as float64, with NaN for a missing value. ``12%`` is 0.12."""
    column = table.column(name)
    if holds_numbers(column):
        return np.asarray(column.cast(pa.float64(), safe=False))
    text = table.text(name)
    if table.decimal == ".":
        with suppress(pa.ArrowInvalid):  # Plain numbers need none of the work below.
            return np.asarray(pc.if_else(pc.equal(text, ""), "nan", text).cast(pa.float64()))
    text, currencies = without_currency(text)
    _check_currencies(table, name, currencies, advice)
    missing = matches(text, MISSING)
    skipped = missing | matches(text, _INFINITE)
    fits = {mark: matches(text, form) | skipped for mark, form in _PATTERNS.items()}
    table.refuse(name, ~fits["."] & ~fits[","], f"is not a number{advice}")
    marks = [mark for mark in fits if fits[mark].all()]
    if not marks:
        usual = max(fits, key=lambda mark: fits[mark].sum())
        raise table.error(
            name, ~fits[usual], f"stands among numbers with the decimal mark '{usual}'"
        )
    if len(marks) == 2:
        if table.decimal is None:
            table.refuse(
                name,
                matches(text, r".*\d[.,]\d.*"),
                "could have a decimal mark or a thousands mark; set decimal to '.' or ','",
            )
        marks = [table.decimal or "."]
    percent = np.asarray(pc.ends_with(text, "%"), dtype=bool)
    text = pc.if_else(missing, "nan", text)
    thousands = "," if marks == ["."] else "."
    text = pc.replace_substring_regex(text, f"[{thousands}{_SPACES}]|^[+]", "")
    # Moving the exponent, unlike dividing, makes 12.3% exactly the float that 0.123 is.
    text = pc.replace_substring_regex(text, r"^([^eE]*)%$", r"\1e-2")
    for old, new in ((",", "."), ("−", "-"), ("∞", "inf")):
        text = pc.replace_substring(text, old, new)
    undivided = np.asarray(pc.ends_with(text, "%"), dtype=bool)
    values = np.array(pc.utf8_rtrim(text, "%").cast(pa.float64()), dtype=np.float64)
    values = np.where(undivided, values / 100, values)
    if percent.any():
        bare = ~percent & ~skipped & (values != 0)
        table.refuse(name, bare, "has no % sign, unlike others in its column")
    return values


def _check_currencies(table: Table, name: str, currencies: np.ndarray, advice: str) -> None:
    named = currencies != ""
    if named.any():
        first = currencies[named.argmax()]
        problem = f"stands among amounts in {quoted(first)}; convert them to one currency{advice}"
        table.refuse(name, named & (currencies != first), problem)
