"""`audit`: read the inputs, run each test that they allow, and gather the report."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from omnitorch._audit.auditor import aligned_features, search
from omnitorch._audit.bounds import regret_bound
from omnitorch._audit.curves import trace
from omnitorch._audit.findings import SignificanceTests
from omnitorch._audit.grouping import read_group_columns
from omnitorch._audit.records import LABELS, Finding
from omnitorch._audit.report import Report
from omnitorch._measures import (
    Predictions,
    Tests,
    checked_total,
    no_scores,
    pools,
    read_competitors,
    read_groups,
    read_predictions,
    read_weight_functions,
    weight_tests,
)
from omnitorch.losses import Log, ProperLosses
from omnitorch.typing import ArrayLike, Columns, GroupColumns, Hypotheses, WeightFunctions


def audit(
    preds: ArrayLike,
    target: ArrayLike,
    *,
    features: ArrayLike | None = None,
    groups: GroupColumns | Callable[..., GroupColumns] | None = None,
    competitors: Columns | None = None,
    weights: ArrayLike | None = None,
    hypotheses: Hypotheses | None = None,
    weight_functions: WeightFunctions | None = None,
    from_logits: bool = False,
    ignore_index: int | None = None,
    confidence: float = 0.95,
    seed: int = 0,
) -> Report:
    """Measure every error of `preds`, and test whether noise alone explains it.

    The rows must be independent, and must not have been used to train or fit the predictor.

    Args:
        preds: (N,) probabilities, or logits with `from_logits`.
        target: the outcomes, 0 or 1. Rows whose target is `ignore_index` are left out.
        features: (N, ...) numbers or a frame, in which an auditor searches for a violation.
        groups: names of columns of `features`; an (N, K) matrix of memberships; a frame, or a
            mapping from names to boolean masks or to columns of labels; or a callable that gives
            one of those from `features`. Continuous columns are cut into bands.
        competitors: other models' probabilities, as (N,), (N, K) or a mapping from names.
        weights: sampling weights. A row is one outcome however heavy, so their scale is immaterial.
        hypotheses: the auditor's class; by default `hypotheses.MLP()`.
        weight_functions: those of `functional.weighted_calibration_error`.
        confidence: of the bounds; the tests are at level 1 − confidence.
        seed: of the simulated outcomes and the auditor.

    >>> report = audit([0.2, 0.8] * 200, [0, 1] * 200)
    >>> report.significant, round(report.to_dict()["proper_calibration_error"], 3)
    (True, 0.4)
    """
    if not 0.5 <= confidence <= 0.999:
        raise ValueError(f"confidence must lie in [0.5, 0.999], not {confidence}")
    if hypotheses is not None and features is None:
        raise ValueError("hypotheses= is the auditor's class, and needs features=")
    given = read_predictions(preds, target, weights, from_logits, ignore_index, on_cpu=True)
    features = given.ordered(features, "features")
    groups = None if groups is None else read_group_columns(groups, features, given)
    checked_total(given.mass.sum())
    kept = slice(None) if given.mass.all() else given.mass > 0
    rows = given.select(kept)
    if rows.weights is not None:
        rows = Predictions(rows.preds, rows.labels, rows.weights / rows.weights.max())

    families = [] if groups is None else read_groups(given, groups)
    families = [Tests(family.names, family.values[kept]) for family in families]
    names, scores = (
        ([], no_scores(given))
        if competitors is None
        else read_competitors(given, competitors, ProperLosses())
    )
    scores = scores[kept]
    searched = None if features is None else aligned_features(given, features)[kept]

    significance = SignificanceTests(rows, 1 - confidence, np.random.default_rng(seed % 2**64))
    levels, *others = pools(rows, scores, as_predictions=True)
    cells = significance.simulate(rows.probs, levels)
    findings, proper_draws = significance.calibration(levels, cells)
    proper = findings["proper_calibration_error"]
    # One p-value for each independent question; the overall test divides its level among them.
    p_values = [proper.p_value]
    if weight_functions is not None:
        findings["weighted_calibration_error"] = _weighted(significance, weight_functions)
        p_values.append(findings["weighted_calibration_error"].p_value)
    worst, tested = significance.groups(families) if families else ([], 0)
    if families:
        findings["multiaccuracy_error"] = significance.largest_sum(
            LABELS["multiaccuracy_error"], families
        )
        p_values += [group.p_value for group in worst[:1]]
    lower_bound = None
    if searched is not None:
        found, lower_bound = search(significance, searched, hypotheses)
        findings.setdefault(
            "multiaccuracy_error", replace(found, label=LABELS["multiaccuracy_error"])
        )
        findings["auditor"] = found
        p_values.append(found.p_value)
    findings["decision_oi_error"] = replace(proper, label=LABELS["decision_oi_error"])
    hypothesis_error = 0.0
    if others:
        findings |= significance.competitors(levels, proper_draws, others, scores)
        hypothesis_error = findings["hypothesis_oi_error"].value
        p_values.append(findings["hypothesis_oi_error"].p_value)

    p_value = min(len(p_values) * min(check for check in p_values if check is not None), 1.0)
    bound, covers = regret_bound(
        rows, significance.level, proper.value, families, len(others), hypothesis_error
    )
    if features is not None:
        covers += "; it does not cover the auditor's class"
    rivals = [name if isinstance(name, str) else f"competitor {name}" for name in names]
    return Report(
        rows=len(rows),
        confidence=float(confidence),
        base_rate=float(rows.positives.sum()) / significance.total,
        mean_prediction=float(rows.mass @ rows.probs) / significance.total,
        log_loss=float(rows.mass @ Log()(rows.probs, rows.labels)) / significance.total,
        p_value=p_value,
        significant=significance.rejects(p_value),
        findings=findings,
        groups=worst,
        groups_tested=tested,
        regret_bound=bound,
        regret_covers=covers,
        multiaccuracy_lower_bound=lower_bound,
        _curves=trace(cells, levels, dict(zip(rivals, others, strict=True)), significance.level),
    )


def _weighted(significance: SignificanceTests, functions: WeightFunctions) -> Finding:
    tests = weight_tests(significance.rows, read_weight_functions(functions))
    largest = float(torch.linalg.vector_norm(tests.values, torch.inf)) or 1.0
    return significance.largest_sum(LABELS["weighted_calibration_error"], [tests], largest)
