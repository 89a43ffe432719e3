"""Numbers as people write them: either decimal mark, thousands marks, percent signs, currencies."""

from collections.abc import Callable
from typing import Any

import numpy as np

from omnitorch._frames.amounts import SPACES, amount_pattern, negative_pattern, without_currency
from omnitorch._messages import quoted

Refuse = Callable[[np.ndarray, str], None]
"""Raises an error with this problem at the first text of a mask, if there is one."""

NO_NUMBER = r"(?i:|na|n/a|#n/a|nan|null|none|<na>|\?|-|\.|\\N)"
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


def matches(text: Any, pattern: str) -> np.ndarray:
    import pyarrow.compute as pc  # here, so that serving tensors loads no table library

    return np.asarray(pc.match_substring_regex(text, f"^(?:{pattern})$"), dtype=bool)


def fitting_marks(text: Any) -> list[str]:
    """The decimal marks with which all of an Arrow column of text reads as numbers."""
    text, _ = without_currency(text)
    blank = matches(text, NO_NUMBER)
    return [mark for mark, form in _PATTERNS.items() if (matches(text, form) | blank).all()]


def parse_numbers(text: Any, decimal: str | None, refuse: Refuse, advice: str = "") -> np.ndarray:
    """An Arrow column of trimmed text as float64. ``decimal`` settles what the text does not."""
    import pyarrow.compute as pc  # here, so that serving tensors loads no table library

    text, currencies = without_currency(text)
    _check_currencies(refuse, currencies, advice)
    missing = matches(text, NO_NUMBER)
    skipped = missing | matches(text, _INFINITE)
    fits = {mark: matches(text, form) | skipped for mark, form in _PATTERNS.items()}
    refuse(~fits["."] & ~fits[","], f"is not a number{advice}")
    marks = [mark for mark in fits if fits[mark].all()]
    if not marks:
        usual = max(fits, key=lambda mark: fits[mark].sum())
        refuse(~fits[usual], f"stands among numbers with the decimal mark '{usual}'")
    if len(marks) == 2:
        if decimal is None:
            refuse(
                matches(text, r".*\d[.,]\d.*"),
                "could have a decimal mark or a thousands mark; set decimal to '.' or ','",
            )
        marks = [decimal or "."]
    percent = np.asarray(pc.ends_with(text, "%"), dtype=bool)
    text = pc.if_else(missing, "nan", text)
    thousands = "," if marks == ["."] else "."
    text = pc.replace_substring_regex(text, f"[{thousands}{_SPACES}]|^[+]", "")
    # Moving the exponent, unlike dividing, makes 12.3% exactly the float that 0.123 is.
    text = pc.replace_substring_regex(text, r"^([^eE]*)%$", r"\1e-2")
    for old, new in ((",", "."), ("−", "-"), ("∞", "inf")):
        text = pc.replace_substring(text, old, new)
    undivided = np.asarray(pc.ends_with(text, "%"), dtype=bool)
    values = np.array(pc.utf8_rtrim(text, "%").cast("float64"), dtype=np.float64)
    values = np.where(undivided, values / 100, values)
    if percent.any():
        bare = ~percent & ~skipped & (values != 0)
        refuse(bare, "has no % sign, unlike others in its column")
    return values


def _check_currencies(refuse: Refuse, currencies: np.ndarray, advice: str) -> None:
    named = currencies != ""
    if named.any():
        first = currencies[named.argmax()]
        problem = f"stands among amounts in {quoted(first)}; convert them to one currency{advice}"
        refuse(named & (currencies != first), problem)
