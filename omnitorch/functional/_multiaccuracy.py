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
    """max over tests c of |mean(c(x) · (y − p))|. `worst_test` names the maximiser.

    Args:
        tests: (N, K) values in [−1, 1], or a mapping from names to (N,) columns.
        groups: a mapping from names to boolean masks or to columns of labels. Each mask, and
            each distinct label, is a test that is 1 in the group and 0 outside it.
        thresholds: `tests` holds scores on any scale, and the tests are all of their ±1
            thresholds (the paper's Th ∘ H).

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
    """The test that attains `multiaccuracy_error`, which takes the same arguments.

    For several classes or labels it is the worst over all of them, and `output` says on which.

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
    """max over the given functions w of |mean(w(p) · (y − p))|.

    Args:
        weight_functions: a callable or a list of them. Each maps (N,) float64 probabilities to
            (N,) or (N, K) values. The paper's lie in [−1, 1]; any finite values are accepted.

    >>> import torch
    >>> weighted_calibration_error([0.25, 0.75], [0, 1], [torch.ones_like, lambda p: p]).item()
    0.0625
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return measure(weighted_plan(read_weight_functions(weight_functions)), rows, average)
