"""Confidence intervals for a mean over independent units, which hold for rare large terms too."""

from collections.abc import Iterable
from itertools import starmap
from statistics import NormalDist
from typing import TypeVar

import torch
from torch import Tensor

from omnitorch._audit.units import Units

_Amount = TypeVar("_Amount", float, Tensor)


def score_margin(variance: _Amount, step: float, level: float) -> _Amount:
    """How far a sum's mean may lie beyond the sum, on a side where its terms are about `step`.

    This is Wilson's limit for a count. A sample that has too few large terms also has too small a
    variance, so the variance is taken at the limit: margin² = z² (variance + step · margin).
    """
    z = -NormalDist().inv_cdf(level)
    shift = z**2 * step / 2
    return shift + (z**2 * variance + shift**2) ** 0.5


def interval(
    values: Tensor,
    imagined: Iterable[tuple[Tensor, Tensor]],
    mass: Tensor,
    units: Units,
    level: float,
) -> tuple[float, float, float]:
    """The weighted mean of (N,) values, and its lower and upper limit.

    `imagined` are the values and the weights under other likely outcomes. They show how large a
    term the sample may have missed.
    """
    total = float(mass.sum())
    mean = float(mass @ values) / total

    def moments(own: Tensor, weights: Tensor) -> Tensor:
        terms = units.sums(weights * (own - (weights @ own) / weights.sum()))
        squares = terms.square()
        return torch.stack([squares.sum(), squares @ terms.neg().relu(), squares @ terms.relu()])

    seen = moments(values, mass)
    squares, *cubes = (seen + torch.stack(list(starmap(moments, imagined))).mean(0)).tolist()
    variance = float(seen[0]) * units.count / max(units.count - 1, 1)
    down, up = (score_margin(variance, own / (squares or 1.0), level / 2) for own in cubes)
    return mean, mean - down / total, mean + up / total
