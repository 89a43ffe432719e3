"""Calibration errors: what can be seen from predictions and outcomes alone."""

from typing import Literal

from torch import Tensor

from omnitorch._core import uncompiled
from omnitorch._measures import (
    Average,
    Kind,
    calibration_plan,
    measure,
    name_of,
    read_predictions,
)
from omnitorch.typing import ArrayLike, Task


@uncompiled
def threshold_calibration_error(
    preds: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    bins: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """The largest gap between the errors below a cut of the predictions and those above it.

    It is the maximum over v of ``|mean(Th_v(p) · (y − p))|``, where Th_v(p) is +1 for p ≤ v and −1
    above.

    Args:
        preds, target, weights, from_logits, ignore_index, bins, task, average: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar, or (k,) values with ``average=None``.

    Raises:
        ValueError: As in `proper_calibration_error`.

    Example:
        >>> round(threshold_calibration_error([0.1, 0.9], [0, 1]).item(), 6)
        0.1
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return measure(calibration_plan("threshold_calibration_error"), rows, average, bins=bins)


@uncompiled
def proper_calibration_error(
    preds: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    bins: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """The most by which the cost of acting on the predictions differs from what they promise.

    That holds for any loss with values in [−1, 1]. The value is exactly the supremum of
    ``|mean(Δℓ(p) · (y − p))|`` over all such proper losses ℓ. It lies between
    `threshold_calibration_error` and twice that.

    Args:
        preds: (N,) or (N, 1) probabilities of outcome 1: a tensor, array, pandas column or list.
            For k classes or labels, (N, k).
        target: (N,) outcomes of 0 or 1. For classes, their numbers 0 to k − 1; for labels, (N, k).
        weights: (N,) row weights. A weight of 2 counts as two rows.
        from_logits: Whether ``preds`` are logits. This is never guessed.
        ignore_index: Rows with this target are left out; for labels, only those entries.
        bins: Replace each prediction by the mean of its bin, one of this many of equal width.
        task: "binary", "multiclass" or "multilabel". Each class is measured against the rest.
        average: "max" or "macro" for the worst or the mean class or label; None for all k.

    Returns:
        A float64 scalar, or (k,) values with ``average=None``. 0 is perfect.

    Raises:
        ValueError: A prediction is NaN or no probability, a target does not suit the task, a weight
            is negative, the lengths differ, or no row counts.

    Example:
        >>> round(proper_calibration_error([0.1, 0.9], [0, 1]).item(), 6)
        0.2
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return measure(calibration_plan("proper_calibration_error"), rows, average, bins=bins)


@uncompiled
def top_label_calibration_error(
    preds: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    bins: int | None = None,
    task: Literal["multiclass"] = "multiclass",
    kind: Kind = "proper",
) -> Tensor:
    """How well the likeliest class's probability predicts that this class is the right one.

    Args:
        kind: The calibration error that is taken: "proper", "threshold", "smooth", "l1" or "linf".
            "l1" with ``bins=15`` is the usual expected calibration error of a classifier.
        task: Only "multiclass", so ``preds`` is (N, k).
        preds, target, weights, from_logits, ignore_index, bins: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar.

    Raises:
        ValueError: As in `proper_calibration_error`.

    Example:
        >>> preds = [[0.75, 0.25, 0], [0, 0.25, 0.75]]
        >>> top_label_calibration_error(preds, [0, 1], kind="l1").item()
        0.25
    """
    plan = calibration_plan(name_of(kind, task))
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return measure(plan, rows.top_label(), bins=bins)


@uncompiled
def smooth_calibration_error(
    preds: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    bins: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """A calibration error that changes little when the predictions do.

    It is exactly the supremum of ``|mean(w(p) · (y − p))|`` over 1-Lipschitz w in [−1, 1].

    Args:
        preds, target, weights, from_logits, ignore_index, bins, task, average: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar, or (k,) values with ``average=None``.

    Raises:
        ValueError: As in `proper_calibration_error`.

    Example:
        >>> round(smooth_calibration_error([0.1, 0.9], [0, 1]).item(), 6)
        0.04
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return measure(calibration_plan("smooth_calibration_error"), rows, average, bins=bins)


@uncompiled
def l1_calibration_error(
    preds: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    bins: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """The sum over distinct predictions v of ``|mean(1[p = v] · (y − p))|``.

    If no prediction repeats, this is the mean of ``|y − p|`` even for a calibrated model. Pass
    ``bins`` to get the usual expected calibration error.

    Args:
        preds, target, weights, from_logits, ignore_index, bins, task, average: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar, or (k,) values with ``average=None``.

    Raises:
        ValueError: As in `proper_calibration_error`.

    Example:
        >>> round(l1_calibration_error([0.2, 0.2, 0.9, 0.9], [0, 1, 1, 1]).item(), 6)
        0.2
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return measure(calibration_plan("l1_calibration_error"), rows, average, bins=bins)


@uncompiled
def linf_calibration_error(
    preds: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    bins: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """The maximum over distinct predictions v, or over bins, of ``|mean(1[p = v] · (y − p))|``.

    The mean is over all rows, so a level counts by its size, unlike in the "maximum calibration
    error".

    Args:
        preds, target, weights, from_logits, ignore_index, bins, task, average: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar, or (k,) values with ``average=None``.

    Raises:
        ValueError: As in `proper_calibration_error`.

    Example:
        >>> round(linf_calibration_error([0.2, 0.2, 0.9, 0.9], [0, 1, 1, 1]).item(), 6)
        0.15
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return measure(calibration_plan("linf_calibration_error"), rows, average, bins=bins)


@uncompiled
def u_calibration_error(
    preds: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    bins: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """The worst regret to the base rate over all proper losses with values in [−1, 1]; exact.

    It lies between the worst regret under a V-shaped loss and twice that.

    Args:
        preds, target, weights, from_logits, ignore_index, bins, task, average: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar, or (k,) values with ``average=None``.

    Raises:
        ValueError: As in `proper_calibration_error`.

    Example:
        >>> round(u_calibration_error([0.75, 0.75], [0, 1]).item(), 6)
        0.666667
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return measure(calibration_plan("u_calibration_error"), rows, average, bins=bins)


@uncompiled
def calibration_decision_loss(
    preds: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    bins: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """The worst regret, under a V-shaped loss, to replacing each prediction by its frequency.

    This is the paper's definition. Over all proper losses with values in [−1, 1] the regret is
    between this value and twice it. Pass `bins` unless predictions repeat.

    Args:
        preds, target, weights, from_logits, ignore_index, bins, task, average: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar, or (k,) values with ``average=None``.

    Raises:
        ValueError: As in `proper_calibration_error`.

    Example:
        >>> round(calibration_decision_loss([0.75, 0.75], [0, 1]).item(), 6)
        0.5
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return measure(calibration_plan("calibration_decision_loss"), rows, average, bins=bins)
