"""What a column means: outcomes, scores, weights, features or labels."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from omnitorch._frames import NO_NUMBER, NUMBER, Kind, Scale, matches, read_column, spelling, tidied
from omnitorch._messages import TableError, listed, note, quoted, warn
from omnitorch._tables.numbers import holds_numbers, read_numbers
from omnitorch._tables.table import Table

_FEWEST_SCORES = 20
NO_OUTCOME = ("", "nan", "na", "n/a", "#n/a", "null", "?")
_ANSWERS = {
    **dict.fromkeys(("1", "yes", "y", "true", "t"), "1"),
    **dict.fromkeys(("0", "no", "n", "false", "f"), "0"),
}
_DATE = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4}|\d\d?/\d\d?/\d\d"
    r"|\d\d?[ -]\pL{3,9}[ -]\d{2,4})(?:[ T]\d\d?:.*)?"
)


def labels(table: Table, name: str) -> tuple[np.ndarray, list[str]]:
    """Each row's position in the column's sorted distinct labels, and those labels."""
    column = tidied(read_column(table.text(name), name))
    return column.values, list(column.labels)


def read_outcomes(table: Table, name: str, positive: str | None, option: str | None) -> np.ndarray:
    """A column as 0 and 1. ``option`` is how the user would name the positive label, if at all."""

    def meaning(label: str) -> str:
        label = re.sub(r"^([01])[.,]0*(e[+-]?0+)?$", r"\1", label.casefold())
        return _ANSWERS.get(label, label)

    codes, found = labels(table, name)
    meant, inverse = np.unique(np.array(list(map(meaning, found)), object), return_inverse=True)
    codes = inverse[codes]
    blank = np.isin(meant, NO_OUTCOME)
    table.refuse(name, blank[codes], "is not an outcome; fill it in or remove the row")
    commonest = np.argsort(-np.bincount(codes), kind="stable")[:2]
    usual = listed(found[int(np.argmax(inverse == code))] for code in sorted(commonest))
    many = "; for several classes use --task multiclass" if option else ""
    table.refuse(name, ~np.isin(codes, commonest), f"is a third outcome beside {usual}{many}")
    if positive is None:
        advice = f"; say which of {usual} counts as 1 with {option}" if option else ""
        table.refuse(
            name,
            ~np.isin(meant, ["0", "1"])[codes],
            f"is not 0/1, yes/no or true/false{advice}",
        )
        return (meant == "1")[codes].astype(np.float64)
    chosen = meant == meaning(spelling(positive))
    if not chosen.any():
        raise TableError(
            f"{table.path}, column {quoted(name)}: no row has the {option} label "
            f"{quoted(positive)}; the outcomes are {usual}"
        )
    return chosen[codes].astype(np.float64)


def read_scores(table: Table, name: str, scale: Scale, option: str) -> np.ndarray:
    """A column as probabilities. ``option`` is how the user would name another scale."""
    values = read_numbers(table, name)
    table.refuse(name, np.isnan(values), "is not a score; fill it in or remove the row")
    signed = np.asarray(pc.ends_with(table.text(name), "%"), dtype=bool)
    if scale != "probs" and not signed.any() and _look_like_probabilities(values):
        warn(
            f"column {quoted(name)} lies in [0, 1], but is read as {scale}: if it holds "
            f"probabilities, use {option} probs"
        )
    if scale == "logits":
        table.refuse(name, signed, "is a percentage, not a logit")
        return np.exp(-np.logaddexp(0, -values))
    if scale == "percent" and not signed.any():
        values = values / 100
    advice = f"; for 0 to 100 use {option} percent, and for log-odds {option} logits"
    table.refuse(
        name,
        (values < 0) | (values > 1),
        "is not a percentage between 0 and 100"
        if scale == "percent" or signed.any()
        else f"is not a probability between 0 and 1{advice}",
    )
    return values


def _look_like_probabilities(scores: np.ndarray) -> bool:
    """A few scores of any scale may lie in [0, 1] by chance."""
    return len(scores) >= _FEWEST_SCORES and 0 <= scores.min() < scores.max() <= 1


def read_weights(table: Table, name: str) -> np.ndarray:
    values = read_numbers(table, name)
    table.refuse(name, ~np.isfinite(values) | (values < 0), "is not a weight of 0 or more")
    if not values.any():
        raise TableError(f"{table.path}, column {quoted(name)}: every weight is 0")
    return values


def kind_of(table: Table, name: str) -> Kind:
    """A column that is mostly numbers is numeric, so a typo in it is an error, not a category."""
    column = table.column(name)
    if pa.types.is_temporal(column.type):
        return "date"
    text, counts = pc.value_counts(table.text(name)).flatten()
    counts = np.asarray(counts)
    present = counts[~matches(text, NO_NUMBER)].sum()
    if not present:
        return "empty"
    if holds_numbers(column):
        return "number"
    if counts[matches(text, _DATE)].sum() > present / 2:
        return "date"
    if counts[matches(text, NUMBER)].sum() <= present / 2:
        return "category"
    if matches(text, r"0\d+").any() and matches(text, rf"\d+|{NO_NUMBER}").all():
        note(f"column {quoted(name)} has leading zeros, so it is read as codes, not as numbers")
        return "category"
    return "number"
