"""The usual losses, with their best responses in closed form. A tie goes to the lower action."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from omnitorch._core import (
    as_distributions,
    as_indices,
    as_outputs,
    class_column,
)
from omnitorch.losses._base import SEARCH_POINTS, Custom, Loss

# Pickles of the first release look for these two here.
from omnitorch.losses._costs import CostSensitive as CostSensitive
from omnitorch.losses._costs import CostTable as CostTable


class _ScoringRule(Loss):
    """A loss whose action, for k classes, is a forecast: k probabilities."""

    _serves_classes = True

    def _width(self, actions: Tensor) -> int:
        return as_outputs(actions, f"the actions of {self!r}", "multiclass").shape[1]

    def _respond_to_classes(self, probs: Tensor) -> Tensor:
        return probs.clone()

    def _forecasts(self, actions: Tensor, dtype: torch.dtype) -> Tensor:
        return as_distributions(actions, f"the actions of {self!r}").to(dtype)


class Squared(_ScoringRule):
    """(action − y)², or its sum over k classes: the Brier score. The best response is p."""

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        return (actions - target) ** 2

    def _respond(self, probs: Tensor) -> Tensor:
        return probs.clone()

    def _class_costs(self, actions: Tensor, outcomes: Tensor, dtype: torch.dtype) -> Tensor:
        forecasts = self._forecasts(actions, dtype)
        own = forecasts.gather(1, outcomes.expand(len(actions), -1))
        return forecasts.square().sum(1, keepdim=True) - own**2 + (1 - own) ** 2


class Absolute(Loss):
    """``|action − y|``. The best response is the likelier outcome."""

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        return (actions - target).abs()

    def _respond(self, probs: Tensor) -> Tensor:
        return (probs > 0.5).to(probs.dtype)


class ZeroOne(Absolute):
    """1 for a wrong guess, where an action above 1/2 guesses outcome 1. Or it names a class."""

    _serves_classes = True

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        return super()._value(self._respond(actions), target)

    def _respond_to_classes(self, probs: Tensor) -> Tensor:
        return probs.argmax(1)

    def _class_costs(self, actions: Tensor, outcomes: Tensor, dtype: torch.dtype) -> Tensor:
        guesses = as_indices(class_column(actions, "actions"), "guesses", None)
        return (guesses[:, None] != outcomes).to(dtype)

    def _table(self, classes: int) -> Tensor:
        return 1 - torch.eye(classes, dtype=torch.float64)


class Hinge(Loss):
    """max(0, 1 − (2y − 1) · action). Actions are margins; the best response is −1 or 1."""

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        return (1 - (2 * target - 1) * actions).relu()

    def _respond(self, probs: Tensor) -> Tensor:
        return 2 * (probs > 0.5).to(probs.dtype) - 1


class Log(_ScoringRule):
    """Log-loss. The best response is p.

    Args:
        clip: Actions are clipped to [clip, 1 − clip], so that the loss is bounded.

    Raises:
        ValueError: ``clip`` is not strictly between 0 and 0.5.
    """

    def __init__(self, clip: float = 1e-4) -> None:
        if not 0 < clip < 0.5:
            raise ValueError(f"clip must lie strictly between 0 and 0.5, not {clip}")
        self.clip = clip

    def _value(self, actions: Tensor, target: Tensor) -> Tensor:
        # Clipped last: in float32, 1 − clip may round to 1.
        return -self._respond(torch.where(target > 0, actions, 1 - actions)).log()

    def _respond(self, probs: Tensor) -> Tensor:
        return probs.clamp(self.clip, 1 - self.clip)

    def _class_costs(self, actions: Tensor, outcomes: Tensor, dtype: torch.dtype) -> Tensor:
        own = self._forecasts(actions, dtype).gather(1, outcomes.expand(len(actions), -1))
        return -self._respond(own).log()


class VShaped(Loss):
    """(y − v) · Th_v(action), where Th_v is +1 up to v and −1 above it.

    It is proper, and every bounded proper loss is a mixture of these plus a term in y.

    Args:
        threshold: The cut v.

    Raises:
        ValueError: It is outside [0, 1].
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
        bounds: The least and the greatest action.

    Raises:
        ValueError: The family is unknown, or the bounds are not finite and increasing.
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
