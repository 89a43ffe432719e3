"""What a loss offers, and how a user's function comes to offer it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from omnitorch._core import (
    as_distributions,
    as_indices,
    as_label_matrix,
    as_outputs,
    call_on_tensors,
    check_task,
    checks,
    class_column,
)
from omnitorch.losses import _function, _search
from omnitorch.typing import ArrayLike, Task

SEARCH_POINTS = 2001


def _as_actions(actions: ArrayLike) -> Tensor:
    return checks.as_floats(checks.as_tensor(actions, "actions"))


class Loss(ABC):
    """The cost ℓ(action, outcome) of an action. Wrap a function in `Custom` to make a new one.

    The outcome is 0 or 1 unless `task` says otherwise. A `CostTable` of three or more outcomes
    needs no `task`, since it serves only "multiclass".
    """

    _serves_classes = False

    def __call__(
        self, actions: ArrayLike, target: ArrayLike, *, task: Task | None = None
    ) -> Tensor:
        """What actions cost. Gradients flow to them.

        Args:
            actions: (N,) actions; (N, k) for labels, and for forecasts of classes.
            target: (N,) outcomes of 0 and 1, or class numbers; (N, k) for labels.
            task: "binary" (the default), "multiclass" or "multilabel".

        Returns:
            (N,) costs. With labels, a row's is the sum over them.

        Raises:
            ValueError: The loss does not serve the task, or a shape or a target does not suit it.
        """
        task = self._check(task)
        if task == "multiclass":
            return self._on_classes(torch.atleast_1d(checks.as_tensor(actions, "actions")), target)
        if task == "multilabel":
            actions = as_outputs(_as_actions(actions), "actions", task)
            labels = as_label_matrix(target, actions.shape).to(actions)
            return self._by_label(self._value, actions, labels).sum(1)
        actions = checks.flatten(_as_actions(actions), "actions")
        target = checks.as_target(target).to(actions)
        if len(actions) != 1 and len(target) != 1:
            checks.same_length(actions=actions, target=target)
        return self._value(*torch.broadcast_tensors(actions, target))

    def discrete_derivative(self, actions: ArrayLike) -> Tensor:
        """Δℓ(action) = ℓ(action, 1) − ℓ(action, 0).

        Args:
            actions: Of any shape.

        Returns:
            Values in the shape of ``actions``.

        Raises:
            ValueError: The loss is for more than two outcomes, or an action is NaN.
        """
        self._check("binary")
        return self._derivative(_as_actions(actions))

    def best_response(self, probs: ArrayLike, *, task: Task | None = None) -> Tensor:
        """The action of least expected cost at each probability.

        Args:
            probs: Probabilities of outcome 1, of any shape; (N, k) for classes or labels.
            task: "binary" (the default), "multiclass" or "multilabel".

        Returns:
            Actions in the shape of ``probs``. For classes, (N,) actions or (N, k) forecasts.

        Raises:
            ValueError: The loss does not serve the task, ``probs`` are no probabilities, or costs
                for each row are for another number of rows.
        """
        task = self._check(task)
        if task == "multiclass":
            probs = as_distributions(probs, "probs")
            self._check(task, probs.shape[1])
            return self._respond_to_classes(probs)
        probs = checks.within(checks.as_floats(checks.convert(probs, "probs")), "probs", 0, 1)
        if task == "multilabel":
            return self._by_label(self._respond, as_outputs(probs, "probs", task))
        return self._respond(probs)

    def _check(self, task: Task | None, classes: int | None = None) -> Task:
        """The task, which is refused if the loss cannot serve it or that number of classes."""
        task = check_task("binary" if task is None else task)
        if task == "multiclass" and not self._serves_classes:
            raise ValueError(
                f"{self!r} is a loss for outcomes 0 and 1; for task='multiclass' use CostTable, "
                "ZeroOne, Log, Squared or a function of (actions, target)"
            )
        return task

    @abstractmethod
    def _value(self, actions: Tensor, target: Tensor) -> Tensor: ...

    @abstractmethod
    def _respond(self, probs: Tensor) -> Tensor: ...

    def _derivative(self, actions: Tensor) -> Tensor:
        zeros = torch.zeros_like(actions)
        return self._value(actions, zeros + 1) - self._value(actions, zeros)

    def _derivative_of_scores(self, scores: Tensor) -> Tensor:
        """Δℓ ∘ h for a hypothesis h with values in [0, 1], which are its actions by default."""
        return self._derivative(scores)

    def _by_label(self, method: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
        """`_value` or `_respond` on each label of (N, k) inputs."""
        return method(*matrices)

    def _on_classes(self, actions: Tensor, target: ArrayLike) -> Tensor:
        classes = class_column(target, "target").to(actions.device)
        if len(actions) == 1:
            actions = actions.expand(len(classes), *actions.shape[1:])
        checks.same_length(actions=actions, target=classes)
        outcomes = as_indices(classes, "the classes in target", self._width(actions))
        return self._class_costs(actions, outcomes[:, None], checks.as_floats(actions).dtype)[:, 0]

    def _respond_to_classes(self, probs: Tensor) -> Tensor:
        raise NotImplementedError

    def _class_costs(self, actions: Tensor, outcomes: Tensor, dtype: torch.dtype) -> Tensor:
        """The (N, m) costs of N actions, on (N, m) or (1, m) class numbers."""
        raise NotImplementedError

    def _width(self, actions: Tensor) -> int | None:
        """The number of classes, if the loss or its actions tell it."""
        return None

    def _table(self, classes: int) -> Tensor | None:
        """The (A, k) costs, if the actions are finitely many and cost the same in each row."""
        return None

    def __repr__(self) -> str:
        def short(value: Any) -> str:
            if not isinstance(value, Tensor):
                return repr(value)
            return repr(value.tolist()) if value.numel() <= 12 else f"<{len(value)} rows>"

        shown = [f"{key}={short(value)}" for key, value in vars(self).items() if key[0] != "_"]
        return f"{type(self).__name__}({', '.join(shown)})"


class Custom(Loss):
    """Any function of (actions, target). A bare callable, given as a loss, is wrapped in this.

    Args:
        function: Gives one loss per row. It may close over per-row costs. One that handles only
            single numbers, or averages over rows, also works, but is called row by row.
        actions: The actions to choose from; by default 2,001 evenly spaced ones in [0, 1], or for
            several classes the classes. An action whose loss is not finite is never chosen.
        best_response: A closed form, mapping probabilities to actions, to replace the search.

    Raises:
        TypeError: ``function`` cannot be called.
        ValueError: ``actions`` is empty.

    Example:
        >>> Custom(lambda a, y: (a - y) ** 2).best_response(torch.tensor([0.25]))
        tensor([0.2500])
        >>> Custom(lambda a, y: (a - y).abs()).best_response([[0.4, 0.2, 0.4]], task="multiclass")
        tensor([1])
    """

    _serves_classes = True
    _given: Tensor | None = None  # the user's actions; whole numbers stay so, to index with

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Any],
        *,
        actions: ArrayLike | None = None,
        best_response: Callable[[Tensor], Any] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(
                "a loss must be a function of (actions, target) or one of omnitorch.losses, "
                f"such as CostSensitive(1, 5), not {function!r}"
            )
        if actions is None:
            actions = torch.arange(SEARCH_POINTS, dtype=torch.float64) / (SEARCH_POINTS - 1)
        else:
            actions = checks.as_column(actions, "actions").detach().clone()
            self._given = actions if actions.is_floating_point() else actions.long()
        self.function = function
        self._actions = checks.as_double(actions)
        self._closed_form = best_response
        if len(self._actions) == 0:
            raise ValueError("actions is empty: there must be at least one to choose from")

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        values = _function.evaluate(self.function, actions.reshape(-1), target.reshape(-1))
        return values.reshape(actions.shape)

    def _differs_by_row(self, like: Tensor) -> bool:
        return _function.differs_by_row(self.function, self._actions[0].to(like), like.new_zeros(1))

    def _respond(self, probs: Tensor) -> Tensor:
        if self._closed_form is not None:
            found = checks.as_tensor(call_on_tensors(self._closed_form, probs), "the best response")
            return found.reshape(probs.shape)
        flat = checks.as_double(probs.detach()).reshape(-1)
        actions, zeros = self._actions.to(flat.device), torch.zeros_like(flat)
        with torch.no_grad():
            if self._differs_by_row(flat):
                costs = ([self._value(zeros + a, zeros + y) for y in (0, 1)] for a in actions)
                found = actions[_search.one_by_one(low.lerp(high, flat) for low, high in costs)]
            else:
                found = _search.on_envelope(self._value, flat, actions)
        return found.reshape(probs.shape).to(probs)

    def _by_label(self, method: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
        if matrices[0].ndim < 2 or not self._differs_by_row(matrices[0]):
            return method(*matrices)
        labels = zip(*(matrix.T for matrix in matrices), strict=True)
        return torch.stack([method(*columns) for columns in labels], dim=1)

    def _choices(self, classes: int, device: torch.device) -> Tensor:
        if self._given is None:
            return torch.arange(classes, device=device)
        return (self._actions if self._given.is_floating_point() else self._given).to(device)

    def _tabulate(self, actions: Tensor, classes: int, rows: int) -> tuple[Tensor, Tensor] | None:
        """The actions that can be chosen and their costs, unless those differ by row."""
        with torch.no_grad():
            costs = _function.tabulate(self.function, actions, classes, rows)
        if costs is None:
            return None
        usable = costs.isfinite().all(1)
        _search.need_finite(usable.any())
        return actions[usable], costs[usable]

    def _table(self, classes: int) -> Tensor | None:
        if self._closed_form is not None:
            return None
        found = self._tabulate(self._choices(classes, torch.device("cpu")), classes, 0)
        return None if found is None else found[1]

    def _respond_to_classes(self, probs: Tensor) -> Tensor:
        if self._closed_form is not None:
            found = call_on_tensors(self._closed_form, probs)
            found = torch.atleast_1d(checks.as_tensor(found, "the response"))
            checks.same_length(**{"probs": probs, "the best response": found})
            return found
        exact = checks.as_double(probs.detach())
        rows, classes = exact.shape
        actions = self._choices(classes, exact.device)
        if fixed := self._tabulate(actions, classes, rows):
            found = fixed[0][_search.in_table(fixed[1], exact)]
        else:
            outcomes = torch.arange(classes, device=exact.device)[None]
            with torch.no_grad():
                costs = (self._class_costs(a.expand(rows), outcomes, exact.dtype) for a in actions)
                found = actions[_search.one_by_one((own * exact).sum(1) for own in costs)]
        return found.to(probs if found.is_floating_point() else probs.device)

    def _class_costs(self, actions: Tensor, outcomes: Tensor, dtype: torch.dtype) -> Tensor:
        if self._closed_form is None:
            actions = class_column(actions, "actions")
            whole = self._given is None or not self._given.is_floating_point()
            if whole and not actions.requires_grad and bool((actions == actions.long()).all()):
                actions = actions.long()
        columns = outcomes.expand(len(actions), -1).T
        costs = [_function.evaluate(self.function, actions, column) for column in columns]
        return torch.stack(costs, dim=1).to(actions.device, dtype)


def _as_loss(obj: Any) -> Loss:
    """A `Loss` as it is; any other callable as a `Custom` loss."""
    if isinstance(obj, type):
        raise TypeError(f"a loss must be an instance, not a class: write {obj.__name__}(...)")
    return obj if isinstance(obj, Loss) else Custom(obj)
