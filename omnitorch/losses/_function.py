"""Calling a user's function of (actions, target), however it is written."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from omnitorch._core import call_on_tensors, checks, to_device

Function = Callable[[Tensor, Tensor], Any]
# What a function written for single numbers raises when it is given whole tensors.
_NOT_VECTORISED = (TypeError, ValueError, RuntimeError, IndexError)


def _call(function: Function, actions: Tensor, target: Tensor) -> Tensor:
    """The function's values, flat. Whole numbers can index; they are floats only if need be."""
    like = actions if actions.is_floating_point() else checks.as_double(actions)
    try:
        values = call_on_tensors(function, actions, target)
    except RuntimeError:
        if target.is_floating_point():
            raise
        values = call_on_tensors(function, like, target.to(like))
    values = checks.convert(values, "the loss function's result")
    return to_device(values, like.device).to(like).reshape(-1)


def _at_once(function: Function, actions: Tensor, target: Tensor) -> Tensor | None:
    try:
        return _call(function, actions, target)
    except _NOT_VECTORISED:
        return None


def evaluate(function: Function, actions: Tensor, target: Tensor) -> Tensor:
    """The (N,) losses of N actions and outcomes: in one call, or else row by row."""
    values = _at_once(function, actions, target)
    if values is not None and len(values) == len(target):
        return values
    each = []
    for action, outcome in zip(actions, target, strict=True):
        each.append(_call(function, action, outcome))
        if len(each[-1]) != 1:
            raise ValueError(
                f"the loss must give one value for each of {len(target)} rows, but it "
                f"gives {len(each[-1])} for one row; do its per-row costs match the rows?"
            )
    return torch.cat(each) if each else checks.as_floats(target)


def differs_by_row(function: Function, action: Tensor, outcome: Tensor) -> bool:
    """A function that closes over per-row costs cannot give just one value for one action."""
    for shape in ((1,), ()):
        values = _at_once(function, action.reshape(shape), outcome.reshape(shape))
        if values is not None:
            return len(values) != 1
    return True


def _goes_by_position(function: Function, actions: Tensor, target: Tensor, rows: int) -> bool:
    """Whether it picks costs by a row's place, as ``costs[arange(len(y)), a, y]`` does.

    Its values then change with the order of the rows, or it cannot take so many of them.
    """
    pair = _at_once(function, actions[:2], target[:2])
    if pair is None or len(pair) != 2:
        return _at_once(function, actions[0], target[0]) is None
    for count in (len(target), max(rows, 2)):
        cells = torch.arange(count, device=target.device) % len(target)
        forward, backward = (
            _at_once(function, actions[order], target[order]) for order in (cells, cells.flip(0))
        )
        if forward is None or backward is None:
            return True
        if not torch.allclose(forward, backward.flip(0), equal_nan=True):
            return True
    return False


def tabulate(function: Function, actions: Tensor, classes: int, rows: int = 0) -> Tensor | None:
    """The (A, k) loss of each action on each class, or None if it differs among `rows` rows."""
    outcomes = torch.arange(classes, device=actions.device)
    cells = actions.repeat_interleave(classes), outcomes.repeat(len(actions))
    if differs_by_row(function, actions[0], outcomes[0]):
        return None
    if _goes_by_position(function, *cells, rows):
        return None
    return evaluate(function, *cells).reshape(-1, classes)
