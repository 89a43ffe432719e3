"""Losses given by their costs, for all rows or for each. A tie goes to the lower action."""

import torch
from torch import Tensor

from omnitorch._core import (
    as_indices,
    checks,
    class_column,
    tracing,
)
from omnitorch._messages import warn
from omnitorch.losses import _search
from omnitorch.losses._base import Loss
from omnitorch.typing import ArrayLike, Task


def _as_costs(values: ArrayLike, name: str) -> Tensor:
    costs = checks.as_double(checks.as_tensor(values, name).detach()).clone()
    if not costs.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return costs


def _per_row(costs: Tensor, like: Tensor) -> Tensor:
    """One cost, or (N,) of them, shaped to multiply `like`, whose first dimension is the rows."""
    if costs.numel() == 1:
        return costs.reshape(()).to(like)
    checks.same_length(**{"the per-row costs": costs, "the input": torch.atleast_1d(like)})
    return costs.reshape(-1, *[1] * (like.ndim - 1)).to(like)


class CostSensitive(Loss):
    """A decision of yes (1) or no (0), with a price for each kind of mistake.

    The best response is yes where the probability exceeds ``false_positive / (false_positive +
    false_negative)``. An action between 0 and 1 is the chance of yes.

    Args:
        false_positive: The cost of yes when the outcome is 0: a number, or (N,) for N rows.
        false_negative: The cost of no when the outcome is 1, in the same forms.

    Raises:
        ValueError: A cost is negative or not finite, or the two are for different numbers of rows.

    Example:
        >>> probs = torch.tensor([0.1, 0.2])
        >>> CostSensitive(false_positive=1, false_negative=5).best_response(probs)
        tensor([0., 1.])
    """

    def __init__(self, false_positive: ArrayLike = 1.0, false_negative: ArrayLike = 1.0) -> None:
        self.false_positive = self._read(false_positive, "false_positive")
        self.false_negative = self._read(false_negative, "false_negative")
        if self.false_positive.numel() > 1 and self.false_negative.numel() > 1:
            checks.same_length(**vars(self))

    @staticmethod
    def _read(values: ArrayLike, name: str) -> Tensor:
        costs = _as_costs(values, name)
        column = checks.as_weights(costs, name)
        return column if costs.ndim else costs

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        if not tracing() and ((actions < 0) | (actions > 1)).any():
            warn("CostSensitive's actions are 0 or 1, or chances: others give meaningless costs")
        alarms = _per_row(self.false_positive, actions) * actions * (1 - target)
        return alarms + _per_row(self.false_negative, actions) * (1 - actions) * target

    def _respond(self, probs: Tensor) -> Tensor:
        # Without either cost the cut is NaN, and the action is 0.
        cut = self.false_positive / (self.false_positive + self.false_negative)
        return (probs > _per_row(cut, probs)).to(probs.dtype)


class CostTable(Loss):
    """Any number of actions, which are the integers 0 to A − 1, and of outcomes.

    Args:
        costs: (A, k), where ``costs[a][y]`` is the cost of action a on outcome y. Or (N, A, k), for
            N rows with costs of their own.

    Raises:
        ValueError: The costs have another shape, or are not finite.

    Example:
        >>> approve, review, reject = [0, 10], [1, 1], [4, 0]
        >>> CostTable([approve, review, reject]).best_response([0.05, 0.5, 0.9])
        tensor([0, 1, 2])
        >>> guess_or_abstain = CostTable([[0, 1, 1], [1, 0, 1], [1, 1, 0], [0.3, 0.3, 0.3]])
        >>> guess_or_abstain.best_response([[0.1, 0.8, 0.1], [0.5, 0.3, 0.2]])
        tensor([1, 3])
    """

    _serves_classes = True

    def __init__(self, costs: ArrayLike) -> None:
        self.costs = _as_costs(costs, "costs")
        shape = tuple(self.costs.shape)
        if len(shape) not in (2, 3) or shape[-1] < 2 or shape[-2] == 0:
            raise ValueError(
                f"costs must have shape (actions, k) or (N, actions, k), for k ≥ 2, not {shape}"
            )

    def _check(self, task: Task | None, classes: int | None = None) -> Task:
        width = self.costs.shape[-1]
        task = super()._check("multiclass" if task is None and width > 2 else task)
        if task != "multiclass" and width > 2:
            raise ValueError(
                f"this cost table has {width} outcomes, so it serves only task='multiclass'; "
                "for outcomes 0 and 1, costs must have shape (actions, 2)"
            )
        if task == "multiclass" and classes not in (None, width):
            raise ValueError(
                f"this cost table has {width} outcomes, but there are {classes} classes: "
                f"costs must have shape (actions, {classes}), not {tuple(self.costs.shape)}"
            )
        return task

    def _width(self, actions: Tensor) -> int:
        return self.costs.shape[-1]

    def _table(self, classes: int) -> Tensor | None:
        return self.costs if self.costs.ndim == 2 else None

    def _costs_for(self, rows: Tensor) -> Tensor:
        """(A, k) costs for all of the rows, or (N, A, k) for each."""
        if self.costs.ndim == 2 or len(self.costs) == 1:
            return self.costs.reshape(self.costs.shape[-2:])
        checks.same_length(**{"the per-row costs": self.costs, "the input": rows})
        return self.costs

    def _respond_to_classes(self, probs: Tensor) -> Tensor:
        return _search.in_table(self._costs_for(probs), probs)

    def _class_costs(self, actions: Tensor, outcomes: Tensor, dtype: torch.dtype) -> Tensor:
        costs = self._costs_for(actions)
        chosen = self._indices(class_column(actions, "actions"))
        cells = [chosen[:, None].to(costs.device), outcomes.to(costs.device)]
        rows = [torch.arange(len(costs), device=costs.device)[:, None]] * (costs.ndim - 2)
        return costs[*rows, *cells].to(dtype).to(actions.device)

    def _indices(self, actions: Tensor) -> Tensor:
        return as_indices(actions, "a cost table's actions", self.costs.shape[-2])

    def _lines(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        self._check("binary")
        return [
            (_per_row(pair[..., 0], like), _per_row(pair[..., 1], like))
            for pair in self.costs.unbind(-2)
        ]

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        return self._look_up(self._indices(actions), target)

    def _look_up(self, actions: Tensor, target: Tensor) -> Tensor:
        values = torch.zeros_like(target)
        for action, (if_zero, if_one) in enumerate(self._lines(target)):
            values = torch.where(
                actions == action, torch.where(target > 0, if_one, if_zero), values
            )
        return values

    def _respond(self, probs: Tensor) -> Tensor:
        expected = [zero + probs * (one - zero) for zero, one in self._lines(probs)]
        return torch.stack(expected, dim=-1).argmin(-1)

    def _derivative_of_scores(self, scores: Tensor) -> Tensor:
        """A score in [0, 1] names no action, so it is read as a probability and responded to."""
        actions, zeros = self._respond(scores), torch.zeros_like(scores)
        return self._look_up(actions, zeros + 1) - self._look_up(actions, zeros)
