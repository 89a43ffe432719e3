"""Amounts of money, such as $1,344.68, (12.50) or 1.200 €, rewritten as plain numbers."""

import re
from typing import Any

import numpy as np

SPACES = " \xa0\u2009\u202f"
# Any three capitals would also take in product codes such as SKU 120.
_CODES = (
    "USD|EUR|GBP|JPY|CNY|RMB|CHF|CAD|AUD|NZD|HKD|SGD|SEK|NOK|DKK|ISK|PLN|CZK|HUF|RON|BGN|RUB|UAH|TRY"
    "|INR|PKR|BDT|IDR|MYR|THB|VND|KRW|TWD|BRL|MXN|ARS|CLP|COP|ZAR|NGN|KES|EGP|AED|SAR|ILS"
)
_CURRENCY = rf"(?:[A-Z]{{0,3}}\p{{Sc}}|{_CODES}|kr\.?|Fr\.|Rs\.?|Rp|zł|Kč|Ft|lei|руб\.?|円|元|원)"
_POWERS = {"k": 3, "K": 3, "m": 6, "M": 6, "MM": 6, "bn": 9, "B": 9}
_GAP = f"[{SPACES}]*"
_MINUS = "[-−–]"


def amount_pattern(digits: str) -> str:
    """The forms with a currency, around a pattern for an unsigned number."""
    size = rf"(?:{digits})(?:[.,]{_MINUS}|{_GAP}(?:{'|'.join(_POWERS)}))?"
    signed = rf"(?:(?:\+|{_MINUS})?{size}|{size}{_MINUS}|\({size}\)|{_MINUS})"
    bare = rf"(?:{_CURRENCY}{_GAP}{size}|{size}{_GAP}{_CURRENCY})"
    forms = [
        rf"{_CURRENCY}{_GAP}{signed}",
        rf"{signed}{_GAP}{_CURRENCY}",
        rf"(?:\+|{_MINUS}){_GAP}{bare}",
        rf"{bare}{_MINUS}",
        rf"\({_GAP}{bare}{_GAP}\)",
    ]
    return "|".join(forms)


def negative_pattern(digits: str) -> str:
    """An accountant's negative numbers without a currency: (12.50) and 12.50-."""
    return rf"\((?:{digits})\)|(?:{digits}){_MINUS}"


_DIGITS = rf"[.,]?\d(?:[\d.,'’{SPACES}]*\d)?"
_ANY = f"^(?:{amount_pattern(_DIGITS)}|{negative_pattern(_DIGITS)})$"


def without_currency(text: Any) -> tuple[Any, np.ndarray]:
    """Each amount as a signed number with its marks as they were, and each row's currency or "".

    >>> import pyarrow as pa
    >>> text, currencies = without_currency(pa.chunked_array([["($1,344.68)", "2k €", "7"]]))
    >>> text.to_pylist(), currencies.tolist()
    (['-1,344.68', '2e3', '7'], ['$', '€', ''])
    """
    import pyarrow.compute as pc  # here, so that serving tensors loads no table library

    is_amount = pc.match_substring_regex(text, _ANY)
    if not pc.any(is_amount).as_py():
        return text, np.full(len(text), "")
    named = pc.struct_field(pc.extract_regex(text, f"(?P<currency>{_CURRENCY})"), "currency")
    currencies = pc.if_else(is_amount, named.fill_null(""), "")
    plain = pc.replace_substring_regex(text, _CURRENCY, "")
    for pattern, replacement in _REWRITES:
        plain = pc.replace_substring_regex(plain, pattern, replacement)
    return pc.if_else(is_amount, plain, text), np.asarray(currencies)


_REWRITES = [
    (rf"^{_GAP}{_MINUS}{_GAP}$", "0"),  # an accountant's zero: $ -
    (rf"(\d)[.,]{_MINUS}", r"\1"),  # no cents: 12,-
    *((rf"(\d){_GAP}{re.escape(suffix)}\b", rf"\1e{power}") for suffix, power in _POWERS.items()),
    (rf"^\D*?(?:{_MINUS}|\()[^\d.,]*([.,]?\d(?:.*\d)?)\D*$", r"-\1"),
    (rf"^[^\d.,]*([.,]?\d(?:.*\d)?)\D*{_MINUS}\D*$", r"-\1"),
    (rf"^[+{SPACES}]+|[{SPACES}]+$", ""),
]
