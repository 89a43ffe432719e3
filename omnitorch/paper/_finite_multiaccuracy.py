"""Multiaccuracy for a finite class (Algorithm 8).

The constraints are ± each function h of the class, and there is no weak learner. With their
exponential weights w, the prediction is 1 where f(x) = Σ w · s · h(x) is positive, and else 0.
"""

from omnitorch._game import APCAL, OnlineGame, Schedule, uniform_grid


def finite_multiaccuracy_game(tests: int, horizon: int | None) -> OnlineGame:
    """``tests`` counts the class's functions and the groups."""
    zero_and_one = uniform_grid(1)
    apcal = APCAL(zero_and_one, learners=0, tests=tests, thresholds=zero_and_one[:0])
    return OnlineGame(apcal, Schedule(horizon))
