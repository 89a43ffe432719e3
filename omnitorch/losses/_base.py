"""What a loss offers, and how a user's function comes to offer it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch.typing import ArrayLike

SEARCH_POINTS = 2001
# What a function written for single numbers raises when it is given whole tensors.
_NOT_VECTORISED = (TypeError, ValueError, RuntimeError, IndexError)


def _as_actions(actions: ArrayLike) -> Tensor:
    return checks.as_floats(checks.as_tensor(actions, "actions"))


class Loss(ABC):
    """The cost ℓ(action, outcome) of an action when the outcome is 0 or 1.

    Wrap a function in `Custom` to make a new one.
    """

    def __call__(self, actions: ArrayLike, target: ArrayLike) -> Tensor:
        """The (N,) losses of N actions. Gradients flow to `actions`."""
        actions = checks.flatten(_as_actions(actions), "actions")
        target = checks.as_target(target).to(actions)
        if len(actions) != 1 and len(target) != 1:
            checks.same_length(actions=actions, target=target)
        return self._value(*torch.broadcast_tensors(actions, target))

    def discrete_derivative(self, actions: ArrayLike) -> Tensor:
        """Δℓ(action) = ℓ(action, 1) − ℓ(action, 0), in the shape of `actions`."""
        return self._derivative(_as_actions(actions))

    def best_response(self, probs: ArrayLike) -> Tensor:
        """The action of least expected loss at each probability, in the shape of `probs`."""
        probs = checks.as_floats(checks.convert(probs, "probs"))
        return self._respond(checks.within(probs, "probs", 0, 1))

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
        function: gives one loss per row. It may close over per-row costs. One that handles only
            single numbers, or averages over rows, also works, but is called row by row.
        actions: the actions to choose from; by default 2,001 evenly spaced ones in [0, 1]. An
            action whose loss is not finite is never chosen.
        best_response: a closed form, mapping probabilities to actions, to replace the search.

    >>> Custom(lambda a, y: (a - y) ** 2).best_response(torch.tensor([0.25]))
    tensor([0.2500])
    """

    def __init__(
        self,
        function: Callable[[Tensor, Tensor], Any],
        *,
        actions: ArrayLike | None = None,
        best_response: Callable[[Tensor], Any] | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"a loss must be a function of (actions, target), not {function!r}")
        if actions is None:
            actions = torch.arange(SEARCH_POINTS, dtype=torch.float64) / (SEARCH_POINTS - 1)
        self.function = function
        self._actions = checks.as_double(checks.as_column(actions, "actions").detach()).clone()
        self._closed_form = best_response
        if len(self._actions) == 0:
            raise ValueError("actions is empty: there must be at least one to choose from")

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        flat = actions.reshape(-1), target.reshape(-1)
        try:
            values = self._evaluate(*flat)
        except _NOT_VECTORISED:
            values = None
        if values is None or values.numel() != actions.numel():
            each = []
            for action, outcome in zip(*flat, strict=True):
                each.append(self._evaluate(action, outcome).reshape(-1))
                if len(each[-1]) != 1:
                    raise ValueError(
                        f"the loss must give one value for each of {actions.numel()} rows, but it "
                        f"gives {len(each[-1])} for one row; do its per-row costs match the rows?"
                    )
            values = torch.cat(each) if each else flat[0]
        return values.reshape(actions.shape)

    def _evaluate(self, actions: Tensor, target: Tensor) -> Tensor:
        values = self.function(actions.clone(), target.clone())
        return checks.convert(values, "the loss function's result").to(actions)

    def _respond(self, probs: Tensor) -> Tensor:
        if self._closed_form is not None:
            found = checks.as_tensor(self._closed_form(probs), "the best response")
            return found.reshape(probs.shape)
        flat = checks.as_double(probs.detach()).reshape(-1)
        actions = self._actions.to(flat.device)
        with torch.no_grad():
            search = self._search_each_row if self._differs_by_row(flat) else self._search_once
            return search(flat, actions).reshape(probs.shape).to(probs)

    def _differs_by_row(self, probs: Tensor) -> bool:
        """A function with per-row costs cannot give just one value for one action."""
        action = self._actions[0].to(probs)
        for shape in ((1,), ()):
            try:
                return self._evaluate(action.reshape(shape), probs.new_zeros(shape)).numel() != 1
            except _NOT_VECTORISED:
                continue
        return True

    def _search_once(self, probs: Tensor, actions: Tensor) -> Tensor:
        """Each action's expected loss is a line in p: find their lower envelope, then look up."""
        starts = self._value(actions, torch.zeros_like(actions))
        slopes = self._value(actions, torch.ones_like(actions)) - starts
        usable = slopes.isfinite()
        _need_finite(usable.any())
        lines = zip(
            (-slopes[usable]).tolist(),
            starts[usable].tolist(),
            actions[usable].tolist(),
            strict=True,
        )
        hull: list[tuple[float, float, float]] = []
        crossings: list[float] = []
        for fall, start, action in sorted(lines):
            if hull and fall == hull[-1][0]:
                continue
            while hull:
                crossing = (start - hull[-1][1]) / (fall - hull[-1][0])
                if not crossings or crossing > crossings[-1]:
                    crossings.append(crossing)
                    break
                hull.pop()
                crossings.pop()
            hull.append((fall, start, action))
        chosen = torch.bucketize(probs.contiguous(), probs.new_tensor(crossings))
        return probs.new_tensor([line[2] for line in hull])[chosen]

    def _search_each_row(self, probs: Tensor, actions: Tensor) -> Tensor:
        zeros = torch.zeros_like(probs)
        best, least = zeros, zeros + torch.inf
        for action in actions:
            trial = zeros + action
            cost = torch.lerp(self._value(trial, zeros), self._value(trial, zeros + 1), probs)
            better = (cost < least) & cost.isfinite()
            best, least = torch.where(better, trial, best), torch.where(better, cost, least)
        _need_finite(least.isfinite().all())
        return best


def _need_finite(found: Tensor) -> None:
    if not found:
        raise ValueError("the loss is NaN or infinite for every action")


def _as_loss(obj: Any) -> Loss:
    """A `Loss` as it is; any other callable as a `Custom` loss."""
    if isinstance(obj, type):
        raise TypeError(f"a loss must be an instance, not a class: write {obj.__name__}(...)")
    return obj if isinstance(obj, Loss) else Custom(obj)
