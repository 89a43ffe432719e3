"""`audit`: read the inputs, run each test that they allow, and gather the report."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from statistics import fmean

import torch

from omnitorch._audit.auditor import search
from omnitorch._audit.biases import worst_groups
from omnitorch._audit.bounds import regret_covers
from omnitorch._audit.comparisons import Ledger, clipped_rows, generators, log_losses, read_losses
from omnitorch._audit.conditions import partitions
from omnitorch._audit.features import read_features
from omnitorch._audit.findings import Checks, worst_of
from omnitorch._audit.grouping import read_group_columns
from omnitorch._audit.null import Null
from omnitorch._audit.outputs import examine_outputs, examine_top_label
from omnitorch._audit.records import LABELS, PROPER, TOP_LABEL_ERROR, Finding, Group, rejects
from omnitorch._audit.report import Report
from omnitorch._audit.sample import Sample, read_sample
from omnitorch._audit.subgroups import find_subgroups
from omnitorch._measures import Tests, read_groups, read_weight_functions, weight_tests
from omnitorch.typing import (
    ArrayLike,
    Classes,
    Columns,
    GroupColumns,
    Hypotheses,
    Ids,
    Losses,
    Task,
    WeightFunctions,
)

_MULTIACCURACY = "multiaccuracy_error"
_CHECKED_FINDINGS = {
    "calibration": PROPER,
    "top label": TOP_LABEL_ERROR,
    "weight functions": "weighted_calibration_error",
    "auditor": "auditor",
    "competitors": "hypothesis_oi_error",
}


def audit(
    preds: ArrayLike,
    target: ArrayLike | Sequence[str],
    *,
    task: Task = "binary",
    classes: Classes | None = None,
    features: ArrayLike | None = None,
    groups: GroupColumns | Callable[..., GroupColumns] | None = None,
    competitors: Columns | None = None,
    losses: Losses | None = None,
    weights: ArrayLike | None = None,
    ids: Ids | None = None,
    hypotheses: Hypotheses | None = None,
    weight_functions: WeightFunctions | None = None,
    from_logits: bool = False,
    ignore_index: int | None = None,
    confidence: float = 0.95,
    seed: int = 0,
) -> Report:
    """Check predictions for miscalibration, find whom they are biased for, and compare them.

    The rows must not have been used to train or fit the predictor. They must be independent, unless
    ``ids`` says which belong together.

    Args:
        preds: Probabilities, or logits with `from_logits`: (N,), or (N, k) for classes or labels.
        target: The outcomes, as `fit` takes them.
        task: "binary", "multiclass" or "multilabel". Each class is checked against the rest.
        classes: A name for each column of `preds`.
        features: (N, ...) numbers or a frame, in which to search for biased subgroups, and on which
            an auditor is trained.
        groups: Names of columns of `features`; an (N, K) matrix of memberships; a frame, or a
            mapping from names to boolean masks or to columns of labels; or a callable that gives
            one of those from `features`. Continuous columns are cut into bands.
        competitors: Other models' probabilities, each shaped like `preds`: one, a list, or a
            mapping from names. For a binary outcome, also the columns of a matrix or a frame.
        losses: One, a list or a mapping from names. Each model's best responses are costed.
        weights: Sampling weights. A row is one outcome however heavy, so their scale is immaterial.
            They may depend on the outcome.
        ids: Who or what each row is about, or the name of that column of `features`.
        hypotheses: The auditor's class; by default `hypotheses.MLP()`.
        weight_functions: Those of `functional.weighted_calibration_error`.
        from_logits: Whether `preds` are logits. Competitors are always probabilities.
        ignore_index: Rows with this target are left out.
        confidence: The level of the bounds; the checks are at level 1 − confidence.
        seed: Fixes the simulated outcomes and the auditor.

    Returns:
        A `Report`.

    Raises:
        ValueError: A prediction is NaN or no probability, a target does not suit the task, the
            lengths differ, or there are too few rows for ``features``.

    Example:
        >>> import omnitorch as ot
        >>> report = ot.audit([0.2, 0.8] * 200, [0, 1] * 200)
        >>> report.significant, round(report.to_dict()["proper_calibration_error"], 3)
        (True, 0.4)
    """
    if not 0.5 <= confidence <= 0.999:
        raise ValueError(f"confidence must lie in [0.5, 0.999], not {confidence}")
    if hypotheses is not None and features is None:
        raise ValueError("hypotheses= is the auditor's class, and needs features=")
    sample = read_sample(
        preds,
        target,
        weights,
        ids,
        features,
        task=task,
        classes=classes,
        from_logits=from_logits,
        ignore_index=ignore_index,
    )
    features = sample.given.ordered(features, "features")
    families = [] if groups is None else _read_families(groups, features, sample)
    rivals = sample.competitors(competitors)
    searched = None if features is None else read_features(features, sample, ids)
    level, nulls = 1 - confidence, sample.outputs()
    generator, for_costs = generators(seed)
    ledger = Ledger(sample, read_losses(losses), level, for_costs)
    significance = Checks(level, generator, len(nulls))

    kept = {name: rival.probs[sample.kept] for name, rival in rivals.items()}
    examined = examine_outputs(significance, nulls, kept, families)
    outcomes = [own.outcome for own in examined]
    findings = {
        key: worst_of([own.findings[key] for own in outcomes]) for key in outcomes[0].findings
    }
    findings["decision_oi_error"] = replace(findings[PROPER], label=LABELS["decision_oi_error"])
    top = examine_top_label(significance, sample.top_label()) if task == "multiclass" else None
    findings |= top.outcome.findings if top else {}
    if weight_functions is not None:
        findings["weighted_calibration_error"] = _weighted(significance, nulls, weight_functions)
    worst, tested = worst_groups(nulls, families, level) if families else ([], 0)
    if families:
        every = [(null, families) for null in nulls]
        findings[_MULTIACCURACY] = significance.largest_sum(LABELS[_MULTIACCURACY], every)
    subgroups, lower_bound = [], None
    if searched is not None:
        found, lower_bound = search(significance, nulls, searched.flat, hypotheses)
        findings.setdefault(_MULTIACCURACY, replace(found, label=LABELS[_MULTIACCURACY]))
        findings["auditor"] = found
        subgroups = find_subgroups(nulls, partitions(searched.named), level)

    checks = _checks(findings, {"groups": worst, "subgroups": subgroups})
    return Report(
        task=task,
        rows=len(sample.mass),
        effective_rows=min(null.effective_rows for null in nulls),
        ids=sample.units.count if sample.units.clustered else None,
        confidence=float(confidence),
        base_rate=fmean(own.observed for own in outcomes),
        mean_prediction=fmean(own.predicted for own in outcomes),
        log_loss=ledger.mean(log_losses(sample, sample.forecast, sample.labels)),
        log_loss_clipped=clipped_rows(sample, [sample.forecast]),
        p_value=min(checks.values()),
        significant=rejects(min(checks.values()), level),
        failed=[name for name, p_value in checks.items() if rejects(p_value, level)],
        findings=findings,
        classes=[] if task == "binary" else outcomes,
        top_label=top.outcome if top else None,
        groups=worst,
        groups_tested=tested,
        subgroups=[replace(own, mask=sample.widened(own.mask)) for own in subgroups],
        comparisons=[row for name, rival in rivals.items() for row in ledger.compare(name, rival)],
        costs=ledger.costs(),
        regret_bound=max(own.regret_bound for own in examined),
        regret_covers=regret_covers(task, families, bool(rivals), features is not None),
        multiaccuracy_lower_bound=lower_bound,
        _curves=[own.curves for own in (*examined, *([top] if top else []))],
    )


def _read_families(groups: object, features: object, sample: Sample) -> list[Tests]:
    families = read_groups(sample.given, read_group_columns(groups, features, sample.given))
    return [Tests(family.names, family.values[sample.kept]) for family in families]


def _weighted(significance: Checks, nulls: list[Null], functions: WeightFunctions) -> Finding:
    each = read_weight_functions(functions)
    tested = [(null, [weight_tests(null.rows, each)]) for null in nulls]
    largest = max(float(torch.linalg.vector_norm(own.values, torch.inf)) for _, (own,) in tested)
    return significance.largest_sum(LABELS["weighted_calibration_error"], tested, largest or 1.0)


def _checks(findings: dict[str, Finding], found: Mapping[str, Sequence[Group]]) -> dict[str, float]:
    """A p-value for each separate question, times the number of questions."""
    asked = {
        name: findings[key].p_value for name, key in _CHECKED_FINDINGS.items() if key in findings
    }
    asked |= {name: groups[0].p_value for name, groups in found.items() if groups}
    return {name: min(len(asked) * own, 1.0) for name, own in asked.items() if own is not None}
