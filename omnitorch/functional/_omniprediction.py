"""Regret, and the two errors that bound it: regret ≤ decision OI error + hypothesis OI error."""

from collections.abc import Callable

from torch import Tensor

from omnitorch import losses as ls
from omnitorch._core import uncompiled
from omnitorch._measures import (
    Average,
    Plan,
    Predictions,
    check_losses,
    decision_plan,
    hypothesis_plan,
    measure,
    read_predictions,
    read_rivals,
    regret_plan,
)
from omnitorch.typing import ArrayLike, Columns, Losses, Task


def _compare(
    make_plan: Callable[[ls.LossClass, Task], Plan],
    rows: Predictions,
    competitors: Columns,
    losses: Losses | None,
    average: Average,
) -> Tensor:
    members = check_losses(ls._as_loss_class(losses), rows.task, average)
    actions = read_rivals(rows, competitors, members)[1]
    return measure(make_plan(members, rows.task), rows, average, scores=actions)


@uncompiled
def decision_oi_error(
    preds: ArrayLike,
    target: ArrayLike,
    losses: Losses | None = None,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """The largest gap between the promised and the real cost of acting on the predictions.

    It is the supremum over losses ℓ of ``|mean(Δℓ(k(p)) · (y − p))|``, for the best response k.

    Args:
        losses: A loss, a list of them, or a loss class; by default `ProperLosses`. The value is
            exact for those, and for `GLMLosses`. For the other classes it is the proper
            calibration error, an upper bound.
        task: "multiclass" needs given losses, and has one value for the decision as a whole.
            "multilabel" has one for each label, which ``average`` combines.
        preds, target, weights, from_logits, ignore_index, average: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar, or for labels (k,) values with ``average=None``.

    Raises:
        ValueError: As in `proper_calibration_error`; or a loss does not serve the task.

    Example:
        >>> from omnitorch.losses import Squared
        >>> decision_oi_error([0.25, 0.75], [0, 1], Squared()).item()
        0.125
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    members = check_losses(ls._as_loss_class(losses), task, average)
    return measure(decision_plan(members, task), rows, average)


@uncompiled
def hypothesis_oi_error(
    preds: ArrayLike,
    target: ArrayLike,
    competitors: Columns,
    losses: Losses | None = None,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """The largest gap between the promised and the real cost of a competitor's actions h.

    It is the supremum over losses ℓ and competitors of ``|mean(Δℓ(h) · (y − p))|``.

    Args:
        competitors: Their actions, as (N,), (N, K) or a mapping from names to columns. For an
            infinite class they lie in [0, 1]. ``from_logits`` does not apply to them.
            For several classes or labels, they are one array or a mapping or list of arrays:
            (N, k) actions for labels; (N,) actions or (N, k) probabilities for classes.
        losses, task: As in `decision_oi_error`. The value is exact, except that
            `ConvexLipschitzLosses` gets that of `LipschitzLosses`, an upper bound.
        preds, target, weights, from_logits, ignore_index, average: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar, or for labels (k,) values with ``average=None``.

    Raises:
        ValueError: As in `proper_calibration_error`; or a loss does not serve the task.

    Example:
        >>> from omnitorch.losses import Squared
        >>> hypothesis_oi_error([0.5, 0.5], [0, 1], [0.0, 1.0], Squared()).item()
        0.5
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return _compare(hypothesis_plan, rows, competitors, losses, average)


@uncompiled
def omniprediction_regret(
    preds: ArrayLike,
    target: ArrayLike,
    competitors: Columns,
    losses: Losses | None = None,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
    task: Task = "binary",
    average: Average = "max",
) -> Tensor:
    """The most that acting on the predictions costs beyond a competitor; negative if all lose.

    It is the supremum over losses ℓ and competitors h of ``mean(ℓ(k(p), y) − ℓ(h, y))``.

    Args:
        competitors: As in `hypothesis_oi_error`. They play these values as they are.
        losses, task: As in `decision_oi_error`. The value is exact for given losses and for
            `ProperLosses`. For the other classes it is a lower bound, taken over the squared loss
            and 21 cost ratios; the sum of the two OI errors is an upper bound.
        preds, target, weights, from_logits, ignore_index, average: As in
            `proper_calibration_error`.

    Returns:
        A float64 scalar, or for labels (k,) values with ``average=None``.

    Raises:
        ValueError: As in `proper_calibration_error`; or a loss does not serve the task.

    Example:
        >>> from omnitorch.losses import Squared
        >>> omniprediction_regret([0.5, 0.5], [0, 1], [0.0, 1.0], Squared()).item()
        0.25
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index, task=task)
    return _compare(regret_plan, rows, competitors, losses, average)
