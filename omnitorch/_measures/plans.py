"""How each error is computed for each class of losses."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch import losses as ls
from omnitorch._core import checks
from omnitorch._measures import regret, smooth, suprema
from omnitorch._measures.levels import Levels
from omnitorch._measures.predictions import Name, Predictions


@dataclass
class BySums:
    """A metric that is the largest of finitely many means over rows."""

    sums: Callable[[Predictions, Tensor], Tensor]


@dataclass
class ByLevels:
    """A metric that is a function of `pools`."""

    value: Callable[[Iterator[Levels]], float]
    as_predictions: bool


Plan = BySums | ByLevels


def worst_level_set(statistic: Callable[[Levels], np.ndarray], as_predictions: bool) -> ByLevels:
    return ByLevels(lambda pooled: max(float(statistic(one)) for one in pooled), as_predictions)


def _total(rows: Predictions, amounts: Tensor, values: Tensor, loss: ls.Loss) -> Tensor:
    """Σ amount · value. An infinite loss on a row without weight does no harm."""
    total = amounts @ values.detach().masked_fill(rows.mass == 0, 0)
    if not total.isfinite():
        raise ValueError(f"{loss!r} is NaN or infinite on some rows; clip it")
    return total


def _both_signs(sums: list[Tensor]) -> Tensor:
    return torch.cat([torch.stack(sums), -torch.stack(sums)])


def _decision_sums(losses: Sequence[ls.Loss], rows: Predictions, _: Tensor) -> Tensor:
    sums = []
    for loss in losses:
        actions = loss.best_response(rows.probs).double()
        sums.append(_total(rows, rows.residuals, loss.discrete_derivative(actions), loss))
    return _both_signs(sums)


def _hypothesis_sums(losses: Sequence[ls.Loss], rows: Predictions, competitors: Tensor) -> Tensor:
    return _both_signs(
        [
            _total(rows, rows.residuals, loss.discrete_derivative(actions.double()), loss)
            for loss in losses
            for actions in competitors.T
        ]
    )


def _regret_sums(losses: Sequence[ls.Loss], rows: Predictions, competitors: Tensor) -> Tensor:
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
    return max(float(regret.against_competitor(own, other)) for other in pooled)


def decision_plan(losses: ls.LossClass) -> Plan:
    if isinstance(losses, ls.FiniteLosses):
        return BySums(partial(_decision_sums, losses.losses))
    if isinstance(losses, ls.GLMLosses):
        return worst_level_set(suprema.over_rising_functions, as_predictions=True)
    return worst_level_set(suprema.over_proper_losses, as_predictions=True)


def hypothesis_plan(losses: ls.LossClass) -> Plan:
    if isinstance(losses, ls.FiniteLosses):
        return BySums(partial(_hypothesis_sums, losses.losses))
    if isinstance(losses, ls.GLMLosses):  # they all have the same discrete derivative
        return BySums(partial(_hypothesis_sums, [ls.GLM()]))
    if isinstance(losses, ls.ProperLosses):
        return worst_level_set(suprema.over_proper_losses, as_predictions=False)
    if isinstance(losses, ls.BoundedVariationLosses):
        return worst_level_set(suprema.over_bounded_variation, as_predictions=False)
    return worst_level_set(lambda one: 2 * smooth.over_lipschitz_functions(one), False)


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


def no_scores(rows: Predictions) -> Tensor:
    return rows.preds.new_empty(len(rows), 0)


def read_competitors(
    rows: Predictions, competitors: Any, losses: ls.LossClass
) -> tuple[list[Name], Tensor]:
    names, actions = rows.named_columns(competitors, "competitors")
    if not isinstance(losses, ls.FiniteLosses):
        advice = "; from_logits applies to preds alone, so take the sigmoid of logits first"
        checks.within(actions, "competitors", 0, 1, advice)
    return names, actions
