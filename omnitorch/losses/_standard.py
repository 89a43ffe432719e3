"""The usual losses, with their best responses in closed form. A tie goes to the lower action."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch.losses._base import SEARCH_POINTS, Custom, Loss
from omnitorch.typing import ArrayLike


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


class Squared(Loss):
    """(action − y)². The best response is the probability."""

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        return (actions - target) ** 2

    def _respond(self, probs: Tensor) -> Tensor:
        return probs.clone()


class Absolute(Loss):
    """|action − y|. The best response is the likelier outcome."""

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        return (actions - target).abs()

    def _respond(self, probs: Tensor) -> Tensor:
        return (probs > 0.5).to(probs.dtype)


class ZeroOne(Absolute):
    """1 for a wrong guess, where an action above 1/2 guesses outcome 1."""

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        return super()._value(self._respond(actions), target)


class Hinge(Loss):
    """max(0, 1 − (2y − 1) · action). Actions are margins; the best response is −1 or 1."""

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        return (1 - (2 * target - 1) * actions).relu()

    def _respond(self, probs: Tensor) -> Tensor:
        return 2 * (probs > 0.5).to(probs.dtype) - 1


class Log(Loss):
    """Log-loss, with the action clipped to [clip, 1 − clip] so that the loss is bounded."""

    def __init__(self, clip: float = 1e-4) -> None:
        if not 0 < clip < 0.5:
            raise ValueError(f"clip must lie strictly between 0 and 0.5, not {clip}")
        self.clip = clip

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        # Clipped last: in float32, 1 − clip may round to 1.
        return -self._respond(torch.where(target > 0, actions, 1 - actions)).log()

    def _respond(self, probs: Tensor) -> Tensor:
        return probs.clamp(self.clip, 1 - self.clip)


class VShaped(Loss):
    """(y − v) · Th_v(action), where Th_v is +1 up to the `threshold` v and −1 above it.

    It is proper, and every bounded proper loss is a mixture of these plus a term in y.
    """

    def __init__(self, threshold: float) -> None:
        if not 0 <= threshold <= 1:
            raise ValueError(f"threshold must lie in [0, 1], not {threshold}")
        self.threshold = float(threshold)

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        return (target - self.threshold) * self._derivative(actions)

    def _derivative(self, actions: Tensor) -> Tensor:
        return 2 * (actions <= self.threshold).to(actions.dtype) - 1

    def _respond(self, probs: Tensor) -> Tensor:
        return probs.clone()


class CostSensitive(Loss):
    """Action 1 on outcome 0 costs `false_positive`; action 0 on outcome 1 costs `false_negative`.

    Each cost is a number, or (N,) numbers for N rows. An action between 0 and 1 is the chance of
    taking action 1.

    >>> CostSensitive(false_positive=1, false_negative=5).best_response(torch.tensor([0.1, 0.2]))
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
        alarms = _per_row(self.false_positive, actions) * actions * (1 - target)
        return alarms + _per_row(self.false_negative, actions) * (1 - actions) * target

    def _respond(self, probs: Tensor) -> Tensor:
        # Without either cost the cut is NaN, and the action is 0.
        cut = self.false_positive / (self.false_positive + self.false_negative)
        return (probs > _per_row(cut, probs)).to(probs.dtype)


class CostTable(Loss):
    """Any number of actions: `costs[a]` is (the cost of a on outcome 0, on outcome 1).

    `costs` has shape (A, 2), or (N, A, 2) for N rows. Actions are the integers 0 to A − 1.

    >>> approve, review, reject = [0, 10], [1, 1], [4, 0]
    >>> CostTable([approve, review, reject]).best_response([0.05, 0.5, 0.9])
    tensor([0, 1, 2])
    """

    def __init__(self, costs: ArrayLike) -> None:
        self.costs = _as_costs(costs, "costs")
        shape = tuple(self.costs.shape)
        if len(shape) not in (2, 3) or shape[-1] != 2 or shape[-2] == 0:
            raise ValueError(f"costs must have shape (actions, 2) or (N, actions, 2), not {shape}")

    def _lines(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [
            (_per_row(pair[..., 0], like), _per_row(pair[..., 1], like))
            for pair in self.costs.unbind(-2)
        ]

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        last = self.costs.shape[-2] - 1
        wrong = (actions != actions.round()) | (actions < 0) | (actions > last)
        if wrong.any():
            found = checks.first_where(actions, wrong)
            raise ValueError(f"a cost table's actions are the integers 0 to {last}; found {found}")
        return self._look_up(actions, target)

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


_Map = Callable[[Tensor], Tensor]
# The convex function g, and the inverse of its derivative.
_FAMILIES: dict[str, tuple[_Map, _Map]] = {
    "logistic": (lambda t: torch.logaddexp(t, torch.zeros_like(t)), torch.logit),
    "linear": (lambda t: t**2 / 2, torch.clone),
    "poisson": (torch.exp, torch.log),
}


class GLM(Loss):
    """g(action) − y · action: the loss of a generalised linear model, on its linear score.

    Args:
        family: "logistic" (g is softplus), "linear" (t² / 2), "poisson" (exp), or a convex g of
            your own, whose best response is searched on 2,001 points.
        bounds: the least and the greatest action.
    """

    def __init__(
        self,
        family: Literal["logistic", "linear", "poisson"] | _Map = "logistic",
        *,
        bounds: tuple[float, float] = (-10.0, 10.0),
    ) -> None:
        if not callable(family) and family not in _FAMILIES:
            raise ValueError(f"family must be a callable or one of {[*_FAMILIES]}, not {family!r}")
        if not -math.inf < bounds[0] < bounds[1] < math.inf:
            raise ValueError(f"bounds must be finite and increasing, not {bounds}")
        self.family, self.bounds = family, bounds

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        convex = self.family if callable(self.family) else _FAMILIES[self.family][0]
        return convex(actions) - target * actions

    def _derivative(self, actions: Tensor) -> Tensor:
        return -actions

    def _respond(self, probs: Tensor) -> Tensor:
        if callable(self.family):
            grid = torch.linspace(*self.bounds, SEARCH_POINTS, dtype=torch.float64)
            return Custom(self._value, actions=grid)._respond(probs)
        return _FAMILIES[self.family][1](probs).clamp(*self.bounds)
