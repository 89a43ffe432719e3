"""Multiaccuracy with an online weak agnostic learner (Algorithm 9).

The paper's one constraint is the learner's q, so the prediction is 1 where q(x) is positive, and
else 0. The stream then sends the learner y − p as its label.
"""

from omnitorch._game import APCAL, OnlineGame, Schedule, uniform_grid


def weak_learner_multiaccuracy_game(tests: int, horizon: int | None) -> OnlineGame:
    """``tests`` counts what ``groups=`` and ``losses=`` add beside q. The paper has none."""
    zero_and_one = uniform_grid(1)
    apcal = APCAL(zero_and_one, learners=1, tests=tests, thresholds=zero_and_one[:0])
    return OnlineGame(apcal, Schedule(horizon))
