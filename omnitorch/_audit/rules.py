"""All rules of one condition or two, with p-values that allow for trying them all.

A rule's residuals are measured against its own noise, so a small subgroup is not drowned by the
other rows. The level is shared out among the rules before any outcome is looked at (a weighted
union bound), so a p-value holds however its rule was picked.
"""

import math
from bisect import insort
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch

from omnitorch._audit.conditions import Partition
from omnitorch._audit.noise import Noise
from omnitorch._audit.null import Null
from omnitorch._measures import Tests

_LENGTH_SHARES = {1: 0.15, 2: 0.85}  # of the level, for rules of one condition and of two
# A shift of the logits shows best in the plain sum of residuals. A shift of the probabilities shows
# best where they are near 0 or 1, so a second sum counts those rows more.
_SUM_SHARES = (0.75, 0.25)
_FLATTEST = 0.25  # of the mean p (1 − p): rows below it count about alike in the second sum
_PLAIN_TAIL = 1e-3  # which the plain sum must reach by itself for the second to count
_COLUMN_PAIRS = 2500  # that are scanned over all outputs, which keeps the time linear in the rows
_FEWEST_COLUMNS = 6
_MOST_RESCORED = 40
_CONDITION_GAIN = 4.5  # of surprise, that a second condition must add: that of a z-score of 3
_ADDED_VARIANCE = 3.0  # in rows: a few rare outcomes are less surprising than their z-score says

Rule = tuple[tuple[int, int], ...]
"""Columns, each with one of its conditions."""


class Candidate(NamedTuple):
    score: float  # about −log of its p-value
    output: int
    rule: Rule
    places: tuple[int, ...]  # the columns on which it is the best rule


class _Terms(NamedTuple):
    """Of the two sums: each row's term and its variance, as (2, N), and (2,) added variances."""

    residuals: np.ndarray
    variances: np.ndarray
    added: np.ndarray

    @classmethod
    def of(cls, null: Null, residuals: np.ndarray) -> "_Terms":
        emphases = _emphases(null)
        added = _ADDED_VARIANCE * (emphases**2 * null.steps.numpy() ** 2).mean(1)
        return cls(emphases * residuals, emphases**2 * null.variances.numpy(), added)

    def surprise(self, inside: np.ndarray) -> float:
        """Half the squared z-score of these rows, by the clearer of the two sums."""
        rows = inside.astype(float)
        return float(
            ((self.residuals @ rows) ** 2 / (self.variances @ rows + self.added)).max() / 2
        )

    def surprises(self, columns: list[Partition]) -> Iterator[np.ndarray]:
        """Half the squared z-score of each condition of one column, or of each pair of two."""
        first, last, shape = columns[0], columns[-1], [column.width for column in columns]
        cells = first.bins if len(columns) == 1 else first.bins * np.uint16(last.width) + last.bins
        cells = cells.astype(np.intp)

        def sums(amounts: np.ndarray) -> np.ndarray:
            table = first.members @ np.bincount(cells, amounts, math.prod(shape)).reshape(shape)
            return table if len(columns) == 1 else table @ last.members.T

        for residuals, variances, added in zip(*self, strict=True):
            yield sums(residuals) ** 2 / (sums(variances) + added) / 2


class Rules:
    def __init__(self, nulls: list[Null], columns: list[Partition]) -> None:
        self.nulls, self.columns = nulls, columns
        total = sum(column.priors.sum() for column in columns)
        self._log_priors = [np.log(column.priors / total) for column in columns]

    def rows(self, rule: Rule) -> np.ndarray:
        return np.all([self.columns[column].rows(condition) for column, condition in rule], axis=0)

    def tests(self, rule: Rule, kind: int = 0) -> float:
        """What the one-sided tail of this rule's first or second sum is multiplied by."""
        prior = math.exp(sum(self._log_priors[column][condition] for column, condition in rule))
        share = _LENGTH_SHARES[len(rule)] * _SUM_SHARES[kind] * prior * math.factorial(len(rule))
        return 2 * len(self.nulls) / share

    def p_value(self, candidate: Candidate, left: np.ndarray | None = None) -> tuple[float, float]:
        """Not capped at 1; and the rule's plain sum of the residuals, or of what is `left` of them.

        Once the null is known to be false, the noise may exceed the null's, so what is left must be
        beyond its own spread too.
        """
        null, inside = self.nulls[candidate.output], self.rows(candidate.rule)
        family = Tests([0, 1], torch.from_numpy(_emphases(null) * inside).T)
        residuals = null.rows.residuals if left is None else torch.from_numpy(left)
        sums, noise = family.sums(residuals), Noise.of(null, [family])
        if left is not None:
            noise = noise.with_spread(null.units.powers(family, residuals))
        plain, second = noise.tail(sums).tolist()
        p_values = [plain * self.tests(candidate.rule)]
        if plain <= _PLAIN_TAIL and sums.prod() > 0:
            p_values.append(second * self.tests(candidate.rule, 1))
        return min(p_values), float(sums[0])

    def shortened(self, candidate: Candidate, left: np.ndarray | None = None) -> Candidate:
        """Without a condition that only trims off a few rows that happen to be less biased."""
        null = self.nulls[candidate.output]
        terms = _Terms.of(null, null.rows.residuals.numpy() if left is None else left)
        surprise, condition = max(
            (terms.surprise(self.rows((own,))), own) for own in candidate.rule
        )
        needed = terms.surprise(self.rows(candidate.rule)) - surprise > _CONDITION_GAIN
        return candidate if needed else candidate._replace(rule=(condition,))

    def everyone(self, output: int) -> tuple[float, float]:
        """The score and the one-sided tail of the bias over all rows."""
        null = self.nulls[output]
        terms = _Terms.of(null, null.rows.residuals.numpy())
        family = Tests([0], torch.zeros(len(null.rows), dtype=torch.int64))
        tail = Noise.of(null, [family]).tail(family.sums(null.rows.residuals))
        return terms.surprise(np.ones(len(null.rows))), float(tail)

    def scan(self, output: int) -> list[Candidate]:
        """The best rules of each column, and of each pair among the most promising columns."""
        terms = _Terms.of(self.nulls[output], self.nulls[output].rows.residuals.numpy())
        singles = [self._best(output, terms, (place,)) for place in range(len(self.columns))]
        promising = dict.fromkeys(found.rule[0][0] for found in sorted(singles, reverse=True))
        width = max(math.isqrt(2 * _COLUMN_PAIRS // len(self.nulls)), _FEWEST_COLUMNS)
        pairs = combinations_with_replacement(sorted(list(promising)[:width]), 2)
        return singles + [self._best(output, terms, pair) for pair in pairs]

    def rescored(
        self, stale: list[Candidate], left: dict[int, np.ndarray], count: int
    ) -> list[Candidate]:
        """The candidates in order, with the first `count` scored again on the residuals `left`.

        Explaining a bias seldom raises a score, so those further down keep their old one.
        """
        terms = {output: _Terms.of(self.nulls[output], own) for output, own in left.items()}
        waiting, fresh = sorted(own for own in stale if own.output in left), list[Candidate]()
        for _ in range(_MOST_RESCORED):
            if not waiting or waiting[-1].score < max(
                [0, *(own.score for own in fresh[-count : 1 - count])]
            ):
                break
            _, output, _, places = waiting.pop()
            insort(fresh, self._best(output, terms[output], places))
        return [*reversed(fresh), *reversed(waiting)]

    def _best(self, output: int, terms: _Terms, places: tuple[int, ...]) -> Candidate:
        priors = self._log_priors[places[0]]
        if len(places) == 2:
            priors = priors[:, None] + self._log_priors[places[1]]
        found = []
        for kind, surprise in enumerate(terms.surprises([self.columns[own] for own in places])):
            best = np.unravel_index((surprise + priors).argmax(), priors.shape)
            rule = tuple(sorted(set(zip(places, map(int, best), strict=True))))
            score = surprise[best] - math.log(self.tests(rule, kind))
            found.append(Candidate(score, output, rule, places))
        return max(found)


def _emphases(null: Null) -> np.ndarray:
    """(2, N): how much each row counts in the two sums, from 0 to 1."""
    probs = null.rows.probs.numpy()
    spreads = probs * (1 - probs)
    floor = _FLATTEST * spreads.mean() or 1.0
    return np.stack([np.ones_like(probs), floor / (spreads + floor)])
