"""Regret, and the two errors that bound it: regret ≤ decision OI error + hypothesis OI error."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch import _checks
from omnitorch import losses as ls
from omnitorch.functional import _regret, _smooth, _suprema
from omnitorch.functional._levels import Levels, pools
from omnitorch.functional._rows import Name, Rows, checked_total, read_rows, result


@dataclass
class BySums:
    """A metric that is the largest of finitely many means over rows."""

    sums: Callable[[Rows, Tensor], Tensor]


@dataclass
class ByLevels:
    """A metric that is a function of `pools`."""

    value: Callable[[Iterator[Levels]], float]
    as_predictions: bool


Plan = BySums | ByLevels


def worst_level_set(statistic: Callable[[Levels], np.ndarray], as_predictions: bool) -> ByLevels:
    return ByLevels(lambda pooled: max(float(statistic(one)) for one in pooled), as_predictions)


def _total(rows: Rows, amounts: Tensor, values: Tensor, loss: ls.Loss) -> Tensor:
    """Σ amount · value. An infinite loss on a row without weight does no harm."""
    total = amounts @ values.detach().masked_fill(rows.mass == 0, 0)
    if not total.isfinite():
        raise ValueError(f"{loss!r} is NaN or infinite on some rows; clip it")
    return total


def _both_signs(sums: list[Tensor]) -> Tensor:
    return torch.cat([torch.stack(sums), -torch.stack(sums)])


def _decision_sums(losses: Sequence[ls.Loss], rows: Rows, _: Tensor) -> Tensor:
    sums = []
    for loss in losses:
        actions = loss.best_response(rows.probs).double()
        sums.append(_total(rows, rows.residuals, loss.discrete_derivative(actions), loss))
    return _both_signs(sums)


def _hypothesis_sums(losses: Sequence[ls.Loss], rows: Rows, competitors: Tensor) -> Tensor:
    return _both_signs(
        [
            _total(rows, rows.residuals, loss.discrete_derivative(actions.double()), loss)
            for loss in losses
            for actions in competitors.T
        ]
    )


def _regret_sums(losses: Sequence[ls.Loss], rows: Rows, competitors: Tensor) -> Tensor:
    sums = []
    for loss in losses:
        own, *theirs = (
            _total(rows, rows.mass, loss(actions.double(), rows.labels), loss)
            for actions in (loss.best_response(rows.probs), *competitors.T)
        )
        sums += [own - other for other in theirs]
    return torch.stack(sums)


def _worst_regret(pooled: Iterator[Levels]) -> float:
    own = next(pooled)
    return max(float(_regret.against_competitor(own, other)) for other in pooled)


def decision_plan(losses: ls.LossClass) -> Plan:
    if isinstance(losses, ls.FiniteLosses):
        return BySums(partial(_decision_sums, losses.losses))
    if isinstance(losses, ls.GLMLosses):
        return worst_level_set(_suprema.over_rising_functions, as_predictions=True)
    return worst_level_set(_suprema.over_proper_losses, as_predictions=True)


def hypothesis_plan(losses: ls.LossClass) -> Plan:
    if isinstance(losses, ls.FiniteLosses):
        return BySums(partial(_hypothesis_sums, losses.losses))
    if isinstance(losses, ls.GLMLosses):  # they all have the same discrete derivative
        return BySums(partial(_hypothesis_sums, [ls.GLM()]))
    if isinstance(losses, ls.ProperLosses):
        return worst_level_set(_suprema.over_proper_losses, as_predictions=False)
    if isinstance(losses, ls.BoundedVariationLosses):
        return worst_level_set(_suprema.over_bounded_variation, as_predictions=False)
    return worst_level_set(lambda one: 2 * _smooth.over_lipschitz_functions(one), False)


def regret_plan(losses: ls.LossClass) -> Plan:
    if isinstance(losses, ls.FiniteLosses):
        return BySums(partial(_regret_sums, losses.losses))
    if isinstance(losses, ls.ProperLosses):
        return ByLevels(_worst_regret, as_predictions=True)
    # Up to a term in the outcome, these belong to each of the remaining classes.
    cuts = [step / 20 for step in range(21)]
    members = [ls.GLM("linear", bounds=(0, 1)), *(ls.CostSensitive(v, 1 - v) for v in cuts)]
    if isinstance(losses, ls.BoundedVariationLosses):
        members += [ls.VShaped(v) for v in cuts]
    return BySums(partial(_regret_sums, members))


def no_scores(rows: Rows) -> Tensor:
    return rows.preds.new_empty(len(rows), 0)


def read_competitors(
    rows: Rows, competitors: Any, losses: ls.LossClass
) -> tuple[list[Name], Tensor]:
    names, actions = rows.table(competitors, "competitors")
    if not isinstance(losses, ls.FiniteLosses):
        advice = "; from_logits applies to preds alone, so take the sigmoid of logits first"
        _checks.within(actions, "competitors", 0, 1, advice)
    return names, actions


def _carry_out(plan: Plan, rows: Rows, scores: Tensor) -> Tensor:
    total = checked_total(rows.mass.sum())
    if isinstance(plan, BySums):
        return result(plan.sums(rows, scores).max() / total, rows)
    return result(plan.value(pools(rows, scores, plan.as_predictions)), rows)


def _compare(
    make_plan: Callable[[ls.LossClass], Plan], rows: Rows, competitors: Any, losses: Any
) -> Tensor:
    losses = ls._as_loss_class(losses)
    return _carry_out(make_plan(losses), rows, read_competitors(rows, competitors, losses)[1])


def decision_oi_error(
    preds: Any,
    target: Any,
    losses: Any = None,
    weights: Any = None,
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
    rows = read_rows(preds, target, weights, from_logits, ignore_index)
    return _carry_out(decision_plan(ls._as_loss_class(losses)), rows, no_scores(rows))


def hypothesis_oi_error(
    preds: Any,
    target: Any,
    competitors: Any,
    losses: Any = None,
    weights: Any = None,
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
    rows = read_rows(preds, target, weights, from_logits, ignore_index)
    return _compare(hypothesis_plan, rows, competitors, losses)


def omniprediction_regret(
    preds: Any,
    target: Any,
    competitors: Any,
    losses: Any = None,
    weights: Any = None,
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
    rows = read_rows(preds, target, weights, from_logits, ignore_index)
    return _compare(regret_plan, rows, competitors, losses)
