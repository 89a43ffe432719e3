"""The paper's loss classes, each with the basis that spans its discrete derivatives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch.losses._base import Loss, _as_loss
from omnitorch.typing import ArrayLike, LossLike

_Curve = Callable[[Tensor], Tensor]
_PROBES = 10_000
_FIT_TOLERANCE = 1e-9


def _grid(steps: int) -> Tensor:
    return torch.arange(steps + 1, dtype=torch.float64) / steps


def _thresholds(scores: Tensor, knots: Tensor) -> Tensor:
    return 2 * (scores[..., None] <= knots.to(scores)).to(scores.dtype) - 1


def _check_epsilon(epsilon: float) -> float:
    if not 1e-3 <= epsilon <= 1:
        raise ValueError(f"epsilon must lie in [0.001, 1], not {epsilon}")
    return epsilon


@dataclass(frozen=True)
class Decomposition:
    """Δℓ(s) ≈ offset + basis(s) @ coefficients for s in [0, 1]. Call it to evaluate that.

    The offset is a term of the loss in the outcome alone, which no regret depends on.
    """

    coefficients: Tensor
    offset: float
    basis: _Curve
    error: float  # the largest deviation at 10,001 evenly spaced scores

    @property
    def norm(self) -> float:
        return float(self.coefficients.abs().sum())

    def __call__(self, scores: ArrayLike) -> Tensor:
        scores = checks.as_floats(checks.as_tensor(scores, "scores"))
        return self.offset + self.basis(scores) @ self.coefficients.to(scores)


class LossClass(ABC):
    """A set of losses whose discrete derivatives are spanned, to within `epsilon`, by a basis.

    Multiaccuracy error α on basis ∘ H gives every loss of the class a hypothesis OI error of at
    most `coefficient_norm` · α + `epsilon`, apart from the offset's share.
    """

    epsilon: float = 0.0
    _norm: float
    _kind: Literal["thresholds", "relu", "identity", "finite"]
    _knots: Tensor | None = None

    @property
    def coefficient_norm(self) -> float:
        """The paper's bound on the ℓ1 norm of a loss's coefficients."""
        return self._norm

    def basis(self, scores: ArrayLike) -> Tensor:
        """Evaluate the B basis functions.

        Args:
            scores: Values in [0, 1], of any shape.

        Returns:
            (..., B) values in [−1, 1].

        Raises:
            ValueError: A loss of the class has no basis, as with costs for each row.
        """
        return self._basis(checks.as_floats(checks.convert(scores, "scores")))

    def decompose(self, loss: LossLike) -> Decomposition:
        """Write a loss's discrete derivative as ``offset + basis(scores) @ coefficients``.

        Args:
            loss: One of `omnitorch.losses`, or a function of (actions, target).

        Returns:
            An object with ``offset``, ``basis``, (B,) ``coefficients``, their ``norm``, and the
            largest ``error``. Calling it on scores evaluates the sum.

        Raises:
            ValueError: The basis cannot span the loss within ``epsilon`` and the norm.
        """
        curve = _as_loss(loss)._derivative_of_scores
        probes = _grid(_PROBES)
        wanted = _bounded(curve(probes), loss)
        coefficients, offset, basis = self._fit(curve)
        fitted = torch.cat([basis(part) @ coefficients for part in probes.split(1024)])
        error = float((offset + fitted - wanted).abs().max())
        found = Decomposition(coefficients, offset, basis, error)
        if (
            error > self.epsilon + _FIT_TOLERANCE
            or found.norm > self.coefficient_norm + _FIT_TOLERANCE
        ):
            raise ValueError(
                f"{loss!r} is not in {self!r}: its error is {error:.3g} (at most "
                f"{self.epsilon:g}) and its norm {found.norm:.3g} "
                f"(at most {self.coefficient_norm:g})"
            )
        return found

    @abstractmethod
    def _basis(self, scores: Tensor) -> Tensor: ...

    @abstractmethod
    def _fit(self, curve: _Curve) -> tuple[Tensor, float, _Curve]: ...

    def __repr__(self) -> str:
        settings = f"epsilon={self.epsilon:g}" if self.epsilon else ""
        return f"{type(self).__name__}({settings})"


def _bounded(derivative: Tensor, loss: object) -> Tensor:
    if not derivative.isfinite().all():
        raise ValueError(f"{loss!r} is not finite on all of [0, 1]; clip it")
    return derivative


class FiniteLosses(LossClass):
    """The given losses. The basis is their discrete derivatives, scaled into [−1, 1] if larger.

    Args:
        losses: A list of losses or functions, or a mapping from names to them.

    Raises:
        ValueError: ``losses`` is empty.
    """

    _kind = "finite"

    def __init__(self, losses: Iterable[LossLike] | Mapping[str, LossLike]) -> None:
        members = losses.values() if isinstance(losses, Mapping) else losses
        self.losses = tuple(_as_loss(loss) for loss in members)
        if not self.losses:
            raise ValueError("losses is empty: it needs at least one loss")

    def _derivatives(self, scores: Tensor) -> Tensor:
        return torch.stack([loss._derivative_of_scores(scores) for loss in self.losses], dim=-1)

    @cached_property
    def _scales(self) -> Tensor:
        return _bounded(self._derivatives(_grid(_PROBES)), self).abs().amax(0).clamp(min=1)

    @property
    def coefficient_norm(self) -> float:
        return float(self._scales.max())

    def _basis(self, scores: Tensor) -> Tensor:
        return (self._derivatives(scores) / self._scales.to(scores)).clamp(-1, 1)

    def _fit(self, curve: _Curve) -> tuple[Tensor, float, _Curve]:
        probes = _grid(_PROBES)
        nearest = (self._derivatives(probes) - curve(probes)[:, None]).abs().amax(0).argmin()
        return self._scales * (torch.arange(len(self.losses)) == nearest), 0.0, self.basis

    def __repr__(self) -> str:
        return f"FiniteLosses({list(self.losses)})"


class GLMLosses(LossClass):
    """Every g(action) − y · action on [0, 1] with g convex. The basis is the score itself."""

    _kind, _norm = "identity", 1.0

    def _basis(self, scores: Tensor) -> Tensor:
        return scores[..., None]

    def _fit(self, curve: _Curve) -> tuple[Tensor, float, _Curve]:
        ends = curve(_grid(1))
        return ends.diff(), float(ends[0]), self.basis


class ConvexLipschitzLosses(LossClass):
    """Convex 1-Lipschitz losses. The basis is relu(score − knot), with knots 2 · epsilon apart.

    Args:
        epsilon: How closely the basis spans a loss.

    Raises:
        ValueError: It is outside [0.001, 1].
    """

    _kind, _norm = "relu", 4.0
    _knots: Tensor

    def __init__(self, *, epsilon: float = 0.05) -> None:
        self.epsilon = _check_epsilon(epsilon)
        self._knots = _grid(math.ceil(0.5 / epsilon))[:-1]

    def _basis(self, scores: Tensor) -> Tensor:
        return (scores[..., None] - self._knots.to(scores)).relu()

    def _fit(self, curve: _Curve) -> tuple[Tensor, float, _Curve]:
        heights = curve(_grid(len(self._knots)))
        slopes = heights.diff() * len(self._knots)
        return slopes.diff(prepend=slopes.new_zeros(1)), float(heights[0]), self.basis


def _staircase(heights: Tensor) -> tuple[Tensor, float]:
    """Coefficients and offset of the function that is heights[i] up to knot i; the last is 1."""
    coefficients = -heights.diff(append=heights[-1:]) / 2
    return coefficients, float(heights[0] + heights[-1]) / 2


class LipschitzLosses(LossClass):
    """1-Lipschitz losses. The basis is the thresholds at knots epsilon / 2 apart.

    Args:
        epsilon: How closely the basis spans a loss.

    Raises:
        ValueError: It is outside [0.001, 1].
    """

    _kind, _norm = "thresholds", 4.0
    _knots: Tensor

    def __init__(self, *, epsilon: float = 0.05) -> None:
        self.epsilon = _check_epsilon(epsilon)
        self._knots = _grid(math.ceil(2 / epsilon))

    def _basis(self, scores: Tensor) -> Tensor:
        return _thresholds(scores, self._knots)

    def _fit(self, curve: _Curve) -> tuple[Tensor, float, _Curve]:
        return *_staircase(curve(self._knots)), self.basis


class BoundedVariationLosses(LossClass):
    """Losses in [−1, 1] whose discrete derivative varies by at most 2 in all.

    The basis is every threshold. `decompose` picks those that a loss needs for an error of
    `epsilon`; `basis`, which must be finite, gives those at knots `epsilon` apart.

    Args:
        epsilon: How closely the basis spans a loss.

    Raises:
        ValueError: It is outside [0.001, 1].
    """

    _kind, _norm = "thresholds", 3.0

    def __init__(self, *, epsilon: float = 0.05) -> None:
        self.epsilon = _check_epsilon(epsilon)

    def _basis(self, scores: Tensor) -> Tensor:
        return _thresholds(scores, _grid(math.ceil(1 / self.epsilon)))

    def _fit(self, curve: _Curve) -> tuple[Tensor, float, _Curve]:
        """Start a new step wherever the curve has moved by more than epsilon."""
        start, knots, heights = 0.0, [], []
        # Each step adds over epsilon / 2 to the norm, so any more of them are of no use.
        for _ in range(math.ceil(2 * self._norm / self.epsilon) + 1):
            heights.append(float(curve(torch.tensor([start], dtype=torch.float64))))
            knots.append(_last_within(curve, start, heights[-1], self.epsilon))
            if knots[-1] == 1:
                break
            start = math.nextafter(knots[-1], 2)
        basis = partial(_thresholds, knots=torch.tensor(knots, dtype=torch.float64))
        return *_staircase(torch.tensor(heights, dtype=torch.float64)), basis


def _last_within(curve: _Curve, start: float, height: float, epsilon: float) -> float:
    """The last float before the curve leaves height ± epsilon, so that a jump is met exactly."""
    probes = _grid(_PROBES)
    probes = torch.cat([probes.new_tensor([start]), probes[probes > start]])
    while True:
        outside = ((curve(probes) - height).abs() > epsilon).nonzero()
        if len(outside) == 0:
            return float(probes[-1])
        first = max(int(outside[0]), 1)
        # Narrowing the floats' bit patterns, unlike their values, also ends near 0.
        low, high = probes[first - 1 : first + 1].view(torch.int64).tolist()
        if high - low <= 1:
            return float(probes[first - 1])
        bits = [*range(low, high, (high - low) // 256 + 1), high]
        probes = torch.tensor(bits).view(torch.float64)


class ProperLosses(BoundedVariationLosses):
    """Proper losses with values in [−1, 1]. The basis is every threshold, with norm 2.

    Args:
        epsilon: How closely the basis spans a loss.

    Raises:
        ValueError: It is outside [0.001, 1].
    """

    _norm = 2.0


def _as_loss_class(obj: Any) -> LossClass:
    """A `LossClass` as it is; a loss, or several, as `FiniteLosses`; None as `ProperLosses`."""
    if obj is None:
        return ProperLosses()
    if isinstance(obj, LossClass):
        return obj
    if isinstance(obj, Loss) or callable(obj):
        return FiniteLosses([obj])
    if isinstance(obj, str) or not isinstance(obj, Iterable):
        raise TypeError(f"losses must be a loss class, a loss or a list of losses, not {obj!r}")
    return FiniteLosses(obj)
