"""The search for a few distinct subgroups that are biased."""

from dataclasses import replace

import numpy as np
import torch

from omnitorch._audit.biases import worst_groups
from omnitorch._audit.conditions import Partition
from omnitorch._audit.null import Null
from omnitorch._audit.records import Group, Subgroup, name_of, rejects
from omnitorch._audit.rules import Candidate, Rules
from omnitorch._measures import Predictions, Tests

_MOST_SUBGROUPS = 5
_SHORTLIST = 8  # rules whose p-values are worked out in each round, and outputs that stay in it
_CLEAR_OVERALL = 1e-6  # the tail of a bias over all rows that can stand for every subgroup's
_SAME_ROWS = 0.5  # a rule with this share of its rows in an earlier subgroup is a variant of it,
_HOT_SPOT = 2.0  # unless its bias is so many times as large


def find_subgroups(nulls: list[Null], columns: list[Partition], level: float) -> list[Subgroup]:
    """Those that are beyond noise, or else the one that comes closest.

    If a bias over all rows is clearer than any subgroup's, only those that stand out from it.
    """
    if not columns:
        return []
    rules = Rules(nulls, columns)
    found: list[Subgroup] = []
    scans = map(rules.scan, range(len(nulls)))
    candidates = sorted((own for scan in scans for own in scan), reverse=True)
    overall, tail = rules.everyone(candidates[0].output)
    if overall < candidates[0].score or tail > _CLEAR_OVERALL:
        first = _first(rules, candidates[:_SHORTLIST], level)
        found += [first] if first else []
        if not (first and first.significant):
            return found
    outputs = list(dict.fromkeys(own.output for own in candidates))[:_SHORTLIST]
    while len(found) < _MOST_SUBGROUPS:
        left = {output: _unexplained(nulls[output].rows, found) for output in outputs}
        candidates = rules.rescored(candidates, left, _SHORTLIST)
        if (subgroup := _next(rules, candidates[:_SHORTLIST], left, level, found)) is None:
            break
        found.append(subgroup)
    return found


def _first(rules: Rules, candidates: list[Candidate], level: float) -> Subgroup | None:
    """The one with the least p-value. Where those underflow to 0, the scores decide."""
    ordered = sorted(candidates, key=lambda own: rules.p_value(own)[0])
    return next(filter(None, (_simplest(rules, own, level) for own in ordered)), None)


def _next(
    rules: Rules,
    candidates: list[Candidate],
    left: dict[int, np.ndarray],
    level: float,
    earlier: list[Subgroup],
) -> Subgroup | None:
    """One that is new, and is biased the same way before and in the residuals `left`."""
    for candidate in candidates:
        own = left[candidate.output]
        p_value, unexplained = rules.p_value(candidate, own)
        found = _simplest(rules, candidate, level, own) if rejects(p_value, level) else None
        if found and found.bias * unexplained > 0 and _is_new(found, earlier):
            return found
    return None


def _simplest(
    rules: Rules, candidate: Candidate, level: float, left: np.ndarray | None = None
) -> Subgroup | None:
    shorter = rules.shortened(candidate, left)
    will_do = shorter != candidate and rejects(rules.p_value(shorter)[0], level)
    return _described(rules, shorter if will_do else candidate, level)


def _described(rules: Rules, candidate: Candidate, level: float) -> Subgroup | None:
    conditions = tuple(rules.columns[column].conditions[own] for column, own in candidate.rule)
    inside, null = rules.rows(candidate.rule), rules.nulls[candidate.output]
    family = Tests([name_of(conditions)], torch.from_numpy(inside)[:, None])
    groups, _ = worst_groups([null], [family], level, rules.tests(candidate.rule))
    if not groups:
        return None
    p_value = min(rules.p_value(candidate)[0], 1.0)
    group = replace(groups[0], p_value=p_value, significant=rejects(p_value, level))
    return Subgroup(**vars(group), conditions=conditions, mask=inside)


def _is_new(found: Subgroup, earlier: list[Subgroup]) -> bool:
    def repeats(old: Subgroup) -> bool:
        shared = int(np.count_nonzero(old.mask & found.mask)) / found.rows
        return shared >= _SAME_ROWS and not _stands_out(found, old)

    return found.significant and not any(map(repeats, earlier))


def _stands_out(new: Group, old: Group) -> bool:
    opposed = new.outcome == old.outcome and new.bias * old.bias < 0
    return opposed or abs(new.bias) >= _HOT_SPOT * abs(old.bias)


def _unexplained(rows: Predictions, found: list[Subgroup]) -> np.ndarray:
    """The residuals after a rough recalibration of all rows, and of each subgroup so far."""
    probs, mass, left = rows.probs.numpy(), rows.mass.numpy(), rows.residuals.numpy().copy()
    slopes = probs * (1 - probs)
    shapes = np.stack([np.ones_like(probs), slopes, slopes * probs])
    parts: list[np.ndarray | slice] = [np.flatnonzero(subgroup.mask) for subgroup in found]
    parts.append(slice(None))
    for inside in parts:
        own = shapes[:, inside]
        weighted = own * mass[inside]
        left[inside] -= np.linalg.lstsq(weighted @ own.T, own @ left[inside])[0] @ weighted
    return left
