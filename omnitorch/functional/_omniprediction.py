"""Regret, and the two errors that bound it: regret ≤ decision OI error + hypothesis OI error."""

from collections.abc import Callable

from torch import Tensor

from omnitorch import losses as ls
from omnitorch._measures import (
    BySums,
    Plan,
    Predictions,
    checked_total,
    decision_plan,
    hypothesis_plan,
    no_scores,
    pools,
    read_competitors,
    read_predictions,
    regret_plan,
    result,
)
from omnitorch.typing import ArrayLike, Columns, Losses


def _carry_out(plan: Plan, rows: Predictions, scores: Tensor) -> Tensor:
    total = checked_total(rows.mass.sum())
    if isinstance(plan, BySums):
        return result(plan.sums(rows, scores).max() / total, rows)
    return result(plan.value(pools(rows, scores, plan.as_predictions)), rows)


def _compare(
    make_plan: Callable[[ls.LossClass], Plan],
    rows: Predictions,
    competitors: Columns,
    losses: Losses | None,
) -> Tensor:
    members = ls._as_loss_class(losses)
    return _carry_out(make_plan(members), rows, read_competitors(rows, competitors, members)[1])


def decision_oi_error(
    preds: ArrayLike,
    target: ArrayLike,
    losses: Losses | None = None,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
) -> Tensor:
    """sup over losses of |mean(Δℓ(k_ℓ(p)) · (y − p))|, where k_ℓ is the best response.

    This is the gap between the cost that acting on `preds` promises and the cost that it incurs.

    Args:
        losses: a loss, a list of them, or a loss class; by default `ProperLosses`. The value is
            exact for those, and for `GLMLosses`. For the other classes it is the proper
            calibration error, an upper bound.

    >>> decision_oi_error([0.25, 0.75], [0, 1], ls.Squared()).item()
    0.125
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index)
    return _carry_out(decision_plan(ls._as_loss_class(losses)), rows, no_scores(rows))


def hypothesis_oi_error(
    preds: ArrayLike,
    target: ArrayLike,
    competitors: Columns,
    losses: Losses | None = None,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
) -> Tensor:
    """sup over losses and competitors h of |mean(Δℓ(h) · (y − p))|: multiaccuracy for ΔL ∘ H.

    Args:
        competitors: their actions, as (N,), (N, K) or a mapping from names to columns. For an
            infinite class they lie in [0, 1]. `from_logits` does not apply to them.
        losses: as in `decision_oi_error`. The value is exact, except that `ConvexLipschitzLosses`
            gets that of `LipschitzLosses`, an upper bound.

    >>> hypothesis_oi_error([0.5, 0.5], [0, 1], [0.0, 1.0], ls.Squared()).item()
    0.5
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index)
    return _compare(hypothesis_plan, rows, competitors, losses)


def omniprediction_regret(
    preds: ArrayLike,
    target: ArrayLike,
    competitors: Columns,
    losses: Losses | None = None,
    weights: ArrayLike | None = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
) -> Tensor:
    """sup over losses and competitors h of mean(ℓ(k_ℓ(p), y) − ℓ(h, y)); negative if all lose.

    Args:
        competitors: as in `hypothesis_oi_error`. They play these values as they are.
        losses: as in `decision_oi_error`. The value is exact for given losses and for
            `ProperLosses`. For the other classes it is a lower bound, taken over the squared loss
            and 21 cost ratios; the sum of the two OI errors is an upper bound.

    >>> omniprediction_regret([0.5, 0.5], [0, 1], [0.0, 1.0], ls.Squared()).item()
    0.25
    """
    rows = read_predictions(preds, target, weights, from_logits, ignore_index)
    return _compare(regret_plan, rows, competitors, losses)
