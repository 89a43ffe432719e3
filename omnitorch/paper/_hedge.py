"""Exponential weights over a fixed number of experts."""

import math

from torch import Tensor


class Hedge:
    """Exponential weights on payoffs: Algorithm 4's update, and the signed learner's.

    A known horizon T gives the paper's step size √(ln K / T). Otherwise T is replaced by the sum of
    the squares of each round's largest payoff so far.
    """

    def __init__(self, totals: Tensor, horizon: int | None = None, squares: float = 0.0) -> None:
        self.totals, self.horizon, self.squares = totals, horizon, squares

    def chances(self) -> Tensor:
        step_size = math.sqrt(math.log(len(self.totals)) / (self.horizon or 1 + self.squares))
        return (step_size * self.totals).softmax(0)

    def update(self, payoffs: Tensor) -> None:
        self.totals = self.totals + payoffs
        self.squares += float(payoffs.abs().max()) ** 2
