"""The tests that each output gets against the rest, and their worst over the outputs."""

from typing import NamedTuple

import torch
from torch import Tensor

from omnitorch._audit.bounds import regret_bound
from omnitorch._audit.curves import Curves, trace
from omnitorch._audit.findings import Checks, Measured, measured
from omnitorch._audit.null import Null
from omnitorch._audit.records import PROPER, TOP_LABEL_ERROR, Finding, Outcome
from omnitorch._measures import STATISTICS, Tests, no_scores, pools


class Examined(NamedTuple):
    outcome: Outcome
    curves: Curves
    regret_bound: float = 0.0


def examine_outputs(
    significance: Checks,
    nulls: list[Null],
    competitors: dict[str, Tensor],
    families: list[Tests],
) -> list[Examined]:
    """`competitors` have (N, k) probabilities."""
    each = []
    for output, null in enumerate(nulls):
        rivals = {name: probs[:, output] for name, probs in competitors.items()}
        each.append(_measure(significance, null, rivals, families))
    errors, curves, bounds = zip(*each, strict=True)
    findings = {
        name: significance.ranked(name, [own[name] for own in errors], nulls[0].total)
        for name in errors[0]
    }
    outcomes = [
        _outcome(null, {name: found[output] for name, found in findings.items()})
        for output, null in enumerate(nulls)
    ]
    return list(map(Examined, outcomes, curves, bounds))


def examine_top_label(significance: Checks, null: Null) -> Examined:
    alone = Checks(significance.level, significance.generator)
    (levels,) = pools(null.rows, no_scores(null.rows), as_predictions=True)
    cells = alone.simulate(null, null.rows.probs, levels)
    (found,) = alone.ranked(
        TOP_LABEL_ERROR, [measured(STATISTICS[PROPER], levels, cells)], null.total
    )
    curves = trace(cells, levels, {}, alone.level, null.name)
    return Examined(_outcome(null, {TOP_LABEL_ERROR: found}), curves)


def _measure(
    significance: Checks, null: Null, rivals: dict[str, Tensor], families: list[Tests]
) -> tuple[dict[str, Measured], Curves, float]:
    rows, level = null.rows, significance.level
    scores = torch.stack(list(rivals.values()), 1) if rivals else no_scores(rows)
    levels, *others = pools(rows, scores, as_predictions=True)
    cells = significance.simulate(null, rows.probs, levels)
    errors, hypothesis_error = significance.calibration(null, levels, cells), 0.0
    if rivals:
        errors |= significance.competitors(null, levels, errors[PROPER], others, scores)
        hypothesis_error = errors["hypothesis_oi_error"].exact
    bound = regret_bound(
        null,
        list(zip((rows.probs, *scores.T), (levels, *others), strict=True)),
        families,
        (errors[PROPER].exact, hypothesis_error),
        level / significance.outputs,
        significance.generator,
    )
    curves = trace(cells, levels, dict(zip(rivals, others, strict=True)), level, null.name)
    return errors, curves, bound


def _outcome(null: Null, findings: dict[str, Finding]) -> Outcome:
    predicted, observed = null.rows.mass @ null.rows.probs, null.rows.positives.sum()
    rates = float(predicted) / null.total, float(observed) / null.total
    return Outcome(null.name or "", *rates, findings)
