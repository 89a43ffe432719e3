"""Decisions and their costs, called in one way for every task."""

import torch
from torch import Tensor

from omnitorch.losses._base import Loss
from omnitorch.losses._classes import FiniteLosses, LossClass
from omnitorch.typing import Task


def _decide(loss: Loss, probs: Tensor, task: Task) -> Tensor:
    """The best responses: (N, k) for labels and for forecasts of classes, otherwise (N,)."""
    if task == "binary":
        loss._check(task)
        return loss.best_response(probs)
    return loss.best_response(probs, task=task)


def _incurred(loss: Loss, actions: Tensor, target: Tensor, task: Task) -> Tensor:
    """Each row's real cost, summed over its labels."""
    if task == "binary":
        loss._check(task)
        return loss(actions, target)
    return loss(actions, target, task=task)


def _promised(loss: Loss, actions: Tensor, probs: Tensor, task: Task) -> Tensor:
    """Each row's expected cost if its outcome were drawn from `probs`, summed over its labels."""
    if task == "multiclass":
        loss._check(task, probs.shape[1])
        outcomes = torch.arange(probs.shape[1], device=probs.device)[None]
        return _weigh(probs, loss._class_costs(actions, outcomes, probs.dtype)).sum(1)
    loss._check(task)
    actions, probs = actions.to(probs), probs.reshape(actions.shape)
    costs = (
        loss._by_label(loss._value, actions, torch.full_like(probs, outcome)) for outcome in (0, 1)
    )
    expected = _weigh(1 - probs, next(costs)) + _weigh(probs, next(costs))
    return expected.sum(1) if task == "multilabel" else expected.reshape(-1)


def _weigh(probs: Tensor, costs: Tensor) -> Tensor:
    """An outcome that cannot happen costs nothing, even if its loss is infinite."""
    return (probs * costs).masked_fill(probs == 0, 0)


def _check_losses(losses: LossClass | None, task: Task, classes: int | None = None) -> None:
    """Refuse any given loss that cannot serve the task, or that number of classes."""
    for loss in losses.losses if isinstance(losses, FiniteLosses) else ():
        loss._check(task, classes)


def _cost_tables(losses: LossClass | None, classes: int) -> list[Tensor]:
    """The float64 (A, k) costs of the given losses that have one finite table for all rows."""
    _check_losses(losses, "multiclass", classes)
    members = losses.losses if isinstance(losses, FiniteLosses) else ()
    return [table for loss in members if (table := loss._table(classes)) is not None]
