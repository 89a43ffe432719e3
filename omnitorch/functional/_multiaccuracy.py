"""Correlation of the residuals with given tests: functions of the row, or of the prediction."""

from torch import Tensor

from omnitorch._core import uncompiled
from omnitorch._measures import (
    Average,
    Predictions,
    WorstTest,
    averaged,
    errors_of,
    measure,
    pools_of_rows,
    read_families,
    read_predictions,
    read_thresholded,
    read_weight_functions,
    residual_sums,
    weighted_plan,
    worst_of_outputs,
    worst_of_sums,
    worst_thresholds,
)
from omnitorch.typing import ArrayLike, Columns, GroupColumns, Task, WeightFunctions


def _worst(
    rows: Predictions, tests: Columns | None, groups: GroupColumns | None, thresholds: bool
) -> list[WorstTest | None]:
    if not thresholds:
        families = read_families(rows, tests, groups)
        return worst_of_sums(*residual_sums(rows, families), rows.totals)
    names, scores = read_thresholded(rows, tests, groups)
    return worst_thresholds(names, pools_of_rows(rows, scores, as_predictions=False))


@uncompiled
def multiaccuracy_error(
    preds: ArrayLike,
    target: ArrayLike,
    tests: Columns | None = None,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    groups: GroupColumns | None = None,
    thresholds: bool = False,
    ignore_index: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """How far the errors go with any group or probe c: the largest ``|mean(c(x) · (y − p))|``.

    `worst_test` says which one that is.

    Args:
        tests: The probes: (N, K) values in [−1, 1], or a mapping from names to (N,) columns.
        groups: A mapping from names to (N,) boolean masks or columns of labels. Each mask, and each
            distinct label, is a probe that is 1 in the group and 0 outside it.
        thresholds: Whether ``tests`` holds scores on any scale, whose ±1 thresholds are the probes
            (the paper's Th ∘ H).
        preds, target, weights, from_logits, ignore_index, task, average: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar, or (k,) values with ``average=None``.

    Raises:
        ValueError: As in `proper_calibration_error`; or there is no probe, or one lies outside
            [−1, 1].

    Example:
        >>> multiaccuracy_error([0.5, 0.5], [0, 1], [[1, 1], [1, -1]]).item()
        0.5
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    errors = errors_of(_worst(rows, tests, groups, thresholds))
    return averaged(errors, task, average, rows.preds.device)


@uncompiled
def worst_test(
    preds: ArrayLike,
    target: ArrayLike,
    tests: Columns | None = None,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    groups: GroupColumns | None = None,
    thresholds: bool = False,
    ignore_index: int | None = None,
    task: Task = "binary",
) -> WorstTest:
    """The group or probe that attains `multiaccuracy_error`, over all classes or labels.

    Args:
        preds, target, tests, weights, from_logits, groups, thresholds, ignore_index, task: As in
            `multiaccuracy_error`.

    Returns:
        A named tuple. ``name`` is the probe's name or column number, and ``error`` its error.
        ``correlation`` is positive where the predictions are too low. With ``thresholds``, the
        probe is +1 up to the score ``threshold``. The attribute ``output`` is the column of the
        class or label.

    Raises:
        ValueError: As in `multiaccuracy_error`.

    Example:
        >>> worst_test([0.5, 0.5, 0.5], [0, 1, 1], groups={"city": ["Oslo", "Rome", "Rome"]}).name
        'city=Rome'
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return worst_of_outputs(_worst(rows, tests, groups, thresholds), task)


@uncompiled
def weighted_calibration_error(
    preds: ArrayLike,
    target: ArrayLike,
    weight_functions: WeightFunctions,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """The maximum over the given functions w of ``|mean(w(p) · (y − p))|``.

    Args:
        weight_functions: A callable or a list of them. Each maps (N,) float64 probabilities to (N,)
            or (N, K) values. The paper's lie in [−1, 1]; any finite values are accepted.
        preds, target, weights, from_logits, ignore_index, task, average: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar, or (k,) values with ``average=None``.

    Raises:
        ValueError: As in `proper_calibration_error`; or a function's values are not finite.

    Example:
        >>> import torch
        >>> weighted_calibration_error([0.25, 0.75], [0, 1], [torch.ones_like, lambda p: p]).item()
        0.0625
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return measure(weighted_plan(read_weight_functions(weight_functions)), rows, average)
