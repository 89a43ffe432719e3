"""How each error is computed for each class of losses."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from omnitorch import losses as ls
from omnitorch._core import as_indices
from omnitorch._measures import regret, smooth, suprema
from omnitorch._measures.levels import Levels
from omnitorch._measures.predictions import Predictions
from omnitorch.typing import Task

Statistic = Callable[[Levels], np.ndarray]
Competitors = Tensor | list[Tensor]  # as `read_rivals` gives them


@dataclass
class BySums:
    """A metric that is the largest of M means over rows. The sums are (M,), or (M, k) by output."""

    sums: Callable[[Predictions, Competitors], Tensor]
    by_output: bool = True

    def totals(self, rows: Predictions) -> Tensor:
        return rows.totals if self.by_output else rows.totals[:1]


@dataclass
class ByLevels:
    """A metric that is a function of one output's `pools`."""

    value: Callable[[Iterator[Levels]], float]
    as_predictions: bool
    statistic: Statistic | None = None  # if the value is this, of the predictions' own levels


Plan = BySums | ByLevels


def worst_level_set(statistic: Statistic, as_predictions: bool) -> ByLevels:
    def value(pooled: Iterator[Levels]) -> float:
        return max(float(statistic(one)) for one in pooled)

    return ByLevels(value, as_predictions, statistic if as_predictions else None)


def _total(mass: Tensor, amounts: Tensor, values: Tensor, loss: ls.Loss) -> Tensor:
    """Σ amount · value over the rows. An infinite loss on a row without weight does no harm."""
    values = values.detach().masked_fill(mass == 0, 0)
    total = amounts @ values if amounts.ndim == 1 else (amounts * values).sum(0)
    if not total.isfinite().all():
        raise ValueError(f"{loss!r} is NaN or infinite on some rows; clip it")
    return total


def _cost(loss: ls.Loss, rows: Predictions, actions: Tensor) -> Tensor:
    """The actions' real cost: for each label, or for the choice among classes as a whole."""
    if rows.task == "multilabel":
        costs = loss._by_label(loss._value, actions, rows.labels.double())
        return _total(rows.entry_mass, rows.entry_mass, costs, loss)
    target = rows.classes if rows.task == "multiclass" else rows.labels
    return _total(rows.mass, rows.mass, ls._incurred(loss, actions, target, rows.task), loss)


def _surprise(loss: ls.Loss, rows: Predictions, actions: Tensor) -> Tensor:
    """`_cost` less what the predictions promise. For two outcomes, that is Σ Δℓ · (y − p)."""
    if rows.task == "multiclass":
        promised = ls._promised(loss, actions, rows.probs, rows.task)
        return _cost(loss, rows, actions) - _total(rows.mass, rows.mass, promised, loss)
    slopes = loss._by_label(loss.discrete_derivative, actions)
    return _total(rows.entry_mass, rows.residuals, slopes, loss)


def _own_actions(loss: ls.Loss, rows: Predictions) -> Tensor:
    return ls._decide(loss, rows.probs, rows.task).double()


def _their_actions(loss: ls.Loss, rows: Predictions, competitors: Competitors) -> Iterator[Tensor]:
    """A competitor that gives the classes' probabilities acts on them as the predictions do."""
    for own in competitors.unbind(1) if isinstance(competitors, Tensor) else competitors:
        if rows.task == "multiclass" and own.ndim == 2:
            own = ls._decide(loss, own, rows.task)
        elif rows.task == "multiclass" and isinstance(loss, ls.ZeroOne):
            as_indices(own, "a competitor's guesses", rows.width)
        yield own.double()


def both_signs(sums: Tensor) -> Tensor:
    return torch.cat([sums, -sums])


def _decision_sums(losses: Sequence[ls.Loss], rows: Predictions, _: Competitors) -> Tensor:
    return both_signs(
        torch.stack([_surprise(loss, rows, _own_actions(loss, rows)) for loss in losses])
    )


def _hypothesis_sums(losses: Sequence[ls.Loss], rows: Predictions, rivals: Competitors) -> Tensor:
    sums = [
        _surprise(loss, rows, actions)
        for loss in losses
        for actions in _their_actions(loss, rows, rivals)
    ]
    return both_signs(torch.stack(sums))


def _regret_sums(losses: Sequence[ls.Loss], rows: Predictions, rivals: Competitors) -> Tensor:
    sums = []
    for loss in losses:
        own = _cost(loss, rows, _own_actions(loss, rows))
        sums += [own - _cost(loss, rows, other) for other in _their_actions(loss, rows, rivals)]
    return torch.stack(sums)


def _worst_regret(pooled: Iterator[Levels]) -> float:
    own = next(pooled)
    return max(float(regret.against_competitor(own, other)) for other in pooled)


def check_losses(losses: ls.LossClass, task: Task, average: str | None) -> ls.LossClass:
    """Refuse losses that cannot serve the task."""
    ls._check_losses(losses, task)
    if task == "multiclass" and not isinstance(losses, ls.FiniteLosses):
        raise ValueError(
            f"with task='multiclass', give the losses, such as a CostTable: {losses!r} is for "
            "outcomes 0 and 1. proper_calibration_error measures each class against the rest"
        )
    if task == "multiclass" and average != "max":
        raise ValueError("a decision among classes has one cost, so leave out average")
    return losses


def _given(sums: Callable[..., Tensor], losses: ls.FiniteLosses, task: Task) -> BySums:
    return BySums(partial(sums, losses.losses), by_output=task != "multiclass")


def decision_plan(losses: ls.LossClass, task: Task) -> Plan:
    if isinstance(losses, ls.FiniteLosses):
        return _given(_decision_sums, losses, task)
    if isinstance(losses, ls.GLMLosses):
        return worst_level_set(suprema.over_rising_functions, as_predictions=True)
    return worst_level_set(suprema.over_proper_losses, as_predictions=True)


def hypothesis_plan(losses: ls.LossClass, task: Task) -> Plan:
    if isinstance(losses, ls.FiniteLosses):
        return _given(_hypothesis_sums, losses, task)
    if isinstance(losses, ls.GLMLosses):  # they all have the same discrete derivative
        return BySums(partial(_hypothesis_sums, [ls.GLM()]))
    if isinstance(losses, ls.ProperLosses):
        return worst_level_set(suprema.over_proper_losses, as_predictions=False)
    if isinstance(losses, ls.BoundedVariationLosses):
        return worst_level_set(suprema.over_bounded_variation, as_predictions=False)
    return worst_level_set(lambda one: 2 * smooth.over_lipschitz_functions(one), False)


def regret_plan(losses: ls.LossClass, task: Task) -> Plan:
    if isinstance(losses, ls.FiniteLosses):
        return _given(_regret_sums, losses, task)
    if isinstance(losses, ls.ProperLosses):
        return ByLevels(_worst_regret, as_predictions=True)
    # Up to a term in the outcome, these belong to each of the remaining classes.
    cuts = [step / 20 for step in range(21)]
    members = [ls.GLM("linear", bounds=(0, 1)), *(ls.CostSensitive(v, 1 - v) for v in cuts)]
    if isinstance(losses, ls.BoundedVariationLosses):
        members += [ls.VShaped(v) for v in cuts]
    return BySums(partial(_regret_sums, members))
