"""The conditions that the search for subgroups may put on each of the user's columns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_HALF_EVEN, Context
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from omnitorch._audit.records import Condition
from omnitorch._core import checks, thinned
from omnitorch._frames import DATE, MISSING, Calendar, EncodedFrame, Number, Scaled

_DECILES, _CUTS = 9, 19
_FINE_CUT = 0.25  # the prior of a cut between two deciles, beside that of a decile
_LIKELIEST_SHARE = 0.1
_MOST_LEVELS = 100
_ROUNDING_SHARE = 0.005  # of the rows may cross a cut for the sake of a rounder number
_FLOAT_DIGITS, _SCALED_DIGITS = 17, 4
_PLAIN_LENGTH = 12  # of a number that is written as it is


@dataclass(frozen=True)
class Partition:
    """One column's rows in a few bins. Each of its conditions is a union of bins."""

    bins: np.ndarray  # (N,)
    members: np.ndarray  # (conditions, bins) of 0 and 1
    conditions: list[Condition]
    coarse: np.ndarray | bool = True  # for each condition: whether it is not a fine cut

    @cached_property
    def priors(self) -> np.ndarray:
        """How much of the search's level each condition gets, up to a factor.

        A large condition nearly repeats its neighbours, and a tiny one can show little.
        """
        sizes = self.members @ np.bincount(self.bins, minlength=self.width).clip(min=1)
        sizes /= _LIKELIEST_SHARE * len(self.bins)
        return np.minimum(sizes, sizes**-0.5) * np.where(self.coarse, 1, _FINE_CUT)

    @property
    def width(self) -> int:
        return self.members.shape[1]

    def rows(self, condition: int) -> np.ndarray:
        return (self.members[condition] > 0).take(self.bins)


def partitions(features: Tensor | EncodedFrame) -> list[Partition]:
    """Of the columns that tell any rows apart. The outcomes play no part in them."""
    return [column for column in _partitions(features) if column.conditions]


def _partitions(features: Tensor | EncodedFrame) -> Iterator[Partition]:
    if isinstance(features, Tensor):
        matrix = (
            (checks.as_floats(features) if features.is_floating_point() else features)
            .flatten(1)
            .numpy()
        )
        for values, place in zip(matrix.T, np.ndindex(*features.shape[1:]), strict=True):
            yield _of_numbers(f"features[:, {', '.join(map(str, place))}]", values)
        return
    encoder = features.encoder
    fields = [(own, title) for own in encoder.numbers for title in own.titles]
    for (own, title), values in zip(fields, features.numbers.numpy().T, strict=True):
        column = _of_numbers(title, _as_written(own, values))
        is_date = isinstance(own, Calendar) and title.endswith(f"({DATE})")
        yield _in_dates(own.name, column) if is_date else column
    for category, codes in zip(encoder.categories, features.codes.numpy().T, strict=True):
        yield _of_levels(category.name, codes, category.levels)


def _in_dates(name: str, days: Partition) -> Partition:
    def dated(condition: Condition) -> Condition:
        day = condition.value
        written = None if day is None else str(np.datetime64(math.floor(float(day)), "D"))
        return Condition(name, condition.operator, written)

    return replace(days, conditions=list(map(dated, days.conditions)))


def _as_written(field: Any, values: np.ndarray) -> np.ndarray:
    if isinstance(field, Scaled):
        # Rounded, so that values that were whole are whole again.
        digits = _SCALED_DIGITS - int(np.floor(np.log10(field.spread)))
        return (values.astype(np.float64) * field.spread + field.mean).round(digits)
    return (
        values + np.float64(field.offset) if isinstance(field, Number) and field.offset else values
    )


def _of_levels(name: str, codes: np.ndarray, levels: list[str]) -> Partition:
    """Each of the commonest levels. The last bin has the rest."""
    counts = np.bincount(codes + 1, minlength=len(levels) + 1)[1:]
    kept = np.argsort(-counts, kind="stable")[:_MOST_LEVELS]
    kept = kept[(counts[kept] > 0) & (counts[kept] < len(codes))]
    bins = np.full(len(levels) + 1, len(kept), np.uint8)
    bins[kept] = np.arange(len(kept))
    conditions = [
        Condition(name, "is missing")
        if levels[code] == MISSING
        else Condition(name, "=", levels[code])
        for code in kept
    ]
    return Partition(bins[codes], np.eye(len(kept), len(kept) + 1), conditions)


def _of_numbers(name: str, values: np.ndarray) -> Partition:
    """Both sides of each cut. The last bin has the gaps."""
    values = np.ascontiguousarray(values, values.dtype if values.dtype.kind == "f" else np.float64)
    gaps = np.isnan(values)
    present = values[~gaps] if gaps.any() else values
    ordered = np.sort(thinned(present))
    deciles = _cuts(ordered, _DECILES)
    rounded = {cut: _rounded(cut, ordered) for cut in deciles | _cuts(ordered, _CUTS)}
    cuts, round_deciles = sorted(set(rounded.values())), {rounded[cut] for cut in deciles}
    coarse = [cut in round_deciles for cut in cuts] * 2
    bins = gaps * np.uint8(len(cuts) + 1)
    for cut in cuts:
        bins += values > cut
    below = np.tri(len(cuts), len(cuts) + 2)
    above = (1 - below) * (np.arange(len(cuts) + 2) <= len(cuts))
    conditions = [Condition(name, "<=", cut) for cut in cuts]
    conditions += [Condition(name, ">", cut) for cut in cuts]
    if len(cuts) == 1 and np.isin(present, ends := [present.min(), present.max()]).all():
        conditions = [Condition(name, "=", float(str(end))) for end in ends]
    members = [below, above]
    if 0 < len(present) < len(values):
        conditions += [Condition(name, "is missing"), Condition(name, "is not missing")]
        coarse += [True, True]
        last = np.eye(1, len(cuts) + 2, len(cuts) + 1)
        members += [last, 1 - last]
    return Partition(bins, np.vstack(members), conditions, np.array(coarse))


def _cuts(ordered: np.ndarray, count: int) -> set[Any]:
    """Quantiles. The cuts that ties would waste, as in a column of zeros, go to other values."""
    chosen = np.append(ordered[:-1][ordered[:-1] < ordered[1:]], ordered[-1:])
    if len(chosen) > count + 1:
        chosen = _quantiles(ordered, count)
        if spare := count - len(chosen):
            chosen = np.union1d(chosen, _quantiles(ordered[~np.isin(ordered, chosen)], spare))
    return {cut for cut in chosen if cut < ordered[-1]}


def _quantiles(ordered: np.ndarray, count: int) -> np.ndarray:
    return np.unique(ordered[np.arange(1, count + 1) * (len(ordered) - 1) // (count + 1)])


def _rounded(cut: Any, ordered: np.ndarray) -> float:
    """A number of few digits that cuts nearly the same rows. A common value keeps its side."""
    place = np.searchsorted(ordered, cut, "right")
    slack = _ROUNDING_SHARE * len(ordered)
    if place - np.searchsorted(ordered, cut) > slack:
        if len(str(cut)) <= _PLAIN_LENGTH:
            return float(str(cut))
        slack = 0
    for digits in range(2, _FLOAT_DIGITS):
        for rounding in (ROUND_HALF_EVEN, ROUND_CEILING):
            short = float(Context(digits, rounding).create_decimal(float(cut)))
            below = np.searchsorted(ordered, ordered.dtype.type(short), "right")
            # In a float32 column, the next value up could equal this one.
            clear = 0 < below < len(ordered) and ordered[below] != _in_single(short)
            if clear and abs(below - place) <= slack:
                return short
    return float(cut)


def _in_single(value: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.float32(value))
