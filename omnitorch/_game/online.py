"""APCAL on a stream: rounds of any size, an unknown horizon, and outcomes that come late.

With cumulative payoffs S and a step size η, the potential Σ prior · exp(±η S) bounds every |S|. To
second order a round multiplies it by at most 1 + η² (u² / 2 + d), where u is the round's largest
payoff and η d is its payoff under the current weights, divided by their sum. For a fresh draw the
halfspace inequality takes care of d. A stale draw has no such promise, and its d is counted. So
η = √(ln t / V) with V = 1 + Σ u² + c Σ d. For single fresh rows V ≤ t + 1, which gives the paper's
step size or a larger one. Batches and delays lower it by what they turn out to cost.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch

from omnitorch._core import check_count
from omnitorch._game.apcal import (
    APCAL,
    LARGEST_EXPONENT,
    Crossing,
    first_crossing,
    logit_grid,
    uniform_grid,
)
from omnitorch._game.moments import clipped

LARGEST_LOGIT = 12.0
_LEAST_EXPONENT = -4.0
"""A weak learner's weight stops falling here, so that it is heard soon after it becomes right.

On a drifting stream it starts lower, and never falls below its start.
"""
_STALENESS_WEIGHT = 32.0
"""c. The potential needs only 2, but late feedback then swings the forecast from end to end."""
_BATCH_STEP = 4.0
"""The most that η times a batch's rows may be. More, and one update overshoots the bias it saw."""
_ROUND_ROWS = 32
"""For a drifting stream: smaller updates are joined up to this size, and none is cut below it."""
_OUTSIZE = 4.0
"""There, an update counts for at most this many times the usual one."""
_JOINED_VARIATION = 0.6
"""And updates are joined only while that cannot take Σ u² beyond this share of the rows."""
_GRID_SIZE = 1024
# First weights, against an anchor of 1. They set how far one outcome moves the logit, so each kind
# of constraint shares a budget. A weight that is needed grows exponentially from there.
_LEARNER_PRIOR, _TESTS_PRIOR, _LARGEST_TEST_PRIOR, _THRESHOLDS_PRIOR = 1.0, 1.5, 0.125, 0.5
_DRIFT_LEARNER_PRIOR, _DRIFT_THRESHOLDS_PRIOR = 0.25, 0.2
"""A moving anchor leaves these less to mend, so their noise counts for more."""


@dataclass
class Schedule:
    """The step size, and the sums that set it. A known horizon T fixes it at √(ln T / T)."""

    horizon: int | None = None
    rows: float = 0.0
    squares: float = 0.0
    staleness: float = 0.0
    step_size: float = 1.0
    usual_rows: float | None = None
    """A running mean of the rounds' sizes. None if every update is a round and counts in full."""
    deferred_rows: float = 0.0

    def defer(self, rows: float, updates: int) -> bool:
        """Let this update, the last of so many, wait for another like it, if V has room."""
        if self.usual_rows is None:
            return False
        self.deferred_rows += rows
        size = self.deferred_rows + rows
        room = _JOINED_VARIATION * self.rows - self.squares
        is_small = size <= _ROUND_ROWS and updates < _ROUND_ROWS
        return is_small and size * self.step_size <= 1 and size * size <= room

    def share_of(self, rows: float) -> float:
        """How much of a round counts. One outsize round would lower the step size for good."""
        if self.usual_rows is None:
            return 1.0
        return min(max(_OUTSIZE * self.usual_rows, _ROUND_ROWS) / rows, 1.0)

    def advance(self, rows: float, largest: float, staleness: float) -> None:
        """End a round. Its largest payoff and its staleness are those of all its rows."""
        share = self.share_of(rows)
        self.rows, self.deferred_rows = self.rows + rows, 0.0
        self.squares += (share * largest) * (share * largest)
        self.staleness += share * staleness
        rows *= share
        if self.usual_rows is not None:
            self.usual_rows += (rows - self.usual_rows) / 10
        if self.horizon is not None:
            self.step_size = math.sqrt(math.log(max(self.horizon, 2)) / self.horizon)
            return
        variation = 1 + self.squares + _STALENESS_WEIGHT * max(self.staleness, 0.0)
        wanted = math.sqrt(math.log(self.rows + 3) / variation)
        self.step_size = min(self.step_size, wanted, _BATCH_STEP / rows)


class OnlineGame:
    """Answers rows with APCAL's current weights, and moves them when outcomes arrive.

    Rows come as float32 arrays. ``functions`` is (N, weak learners + tests).
    """

    def __init__(self, apcal: APCAL, schedule: Schedule) -> None:
        self.apcal, self.schedule = apcal, schedule
        self.totals = np.zeros(len(apcal.exponents))
        self._grid, self._cuts = apcal.grid.numpy(), apcal.thresholds.numpy()
        self._refresh()

    def state(self) -> dict[str, Any]:
        names = ("grid", "anchor", "prior", "thresholds")
        settings = {name: getattr(self.apcal, name) for name in names}
        return {
            "apcal": {**settings, "learners": self.apcal.sizes[0], "tests": self.apcal.sizes[1]},
            "schedule": asdict(self.schedule),
            "exponents": self.apcal.exponents,
            "totals": torch.from_numpy(self.totals),
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "OnlineGame":
        game = cls(APCAL(**state["apcal"]), Schedule(**state["schedule"]))
        if not game.totals.shape == state["exponents"].shape == state["totals"].shape:
            raise ValueError("a stream needs one exponent and one total for each constraint")
        game.apcal.exponents, game.totals = state["exponents"], state["totals"].numpy()
        game._refresh()
        return game

    def _refresh(self) -> None:
        """Work out the response to the current exponents."""
        self.weights = self.apcal.weight_arrays()
        self.levels = self.apcal.levels(self.weights)
        self._peaks = np.maximum.accumulate(self.levels)
        parts = self.weights.weak, self.weights.tests
        self._coefficients = np.concatenate(parts, dtype=np.float32)

    def scores(self, logits: np.ndarray, functions: np.ndarray) -> np.ndarray:
        anchored = self.weights.anchor * clipped(logits, LARGEST_LOGIT)
        return anchored + functions.dot(self._coefficients)

    def respond(self, scores: np.ndarray) -> Crossing:
        return first_crossing(self._grid, self.levels, self._peaks, scores)

    def update(
        self,
        scores: np.ndarray,
        functions: np.ndarray,
        preds: np.ndarray,
        residuals: np.ndarray,
        rows: float,
    ) -> None:
        """One round. ``scores`` are the current ones, whenever ``preds`` were made."""
        apcal, schedule, before = self.apcal, self.schedule, self.schedule.step_size
        bins = self._cuts.searchsorted(preds)
        payoffs = apcal.binned_payoffs(bins, residuals, residuals @ functions)
        staleness = self._stale_payoff(scores, preds, residuals) / before
        share = schedule.share_of(rows)
        schedule.advance(rows, float(np.abs(payoffs).max()), staleness)
        step_size = schedule.step_size
        apcal.update(payoffs, share * step_size, decay=step_size / before)
        if apcal.sizes[0]:
            weak = apcal.exponent_array[: apcal.sizes[0]]
            np.maximum(weak, _LEAST_EXPONENT if schedule.usual_rows is None else 0.0, out=weak)
        self.totals += payoffs
        self._refresh()

    def _stale_payoff(self, scores: np.ndarray, preds: np.ndarray, residuals: np.ndarray) -> float:
        """η d: the payoff of the predictions that the current weights would no longer make."""
        places = self._grid.searchsorted(preds)
        ahead = self._peaks.searchsorted(scores) - places
        stale = (ahead < 0) | (ahead > 1)
        if not np.count_nonzero(stale):
            return 0.0
        gaps = (scores - self.levels.take(places, mode="clip")) * stale
        sizes = np.abs(self.apcal.exponent_array)
        shift = max(sizes.max() - LARGEST_EXPONENT, 0.0)  # as in the weights, which scale the gaps
        mass = (self.apcal.priors * (np.exp(sizes - shift) + math.exp(-shift))).sum()
        return float(gaps.astype(float) @ residuals / mass)


def paper_game(
    horizon: int, grid_size: int | None, *, learners: int, tests: int, adaptive: bool = False
) -> OnlineGame:
    """Algorithm 2's settings: no anchor, equal first weights, an even grid and a fixed step size.

    The paper's grid has T + 1 points. A spacing of 1 / (4 √T) already costs less than the error
    that the step size allows, and keeps a round from taking time in proportion to T. An
    ``adaptive`` step size is that of an unknown horizon.
    """
    intervals = min(horizon, math.ceil(4 * horizon**0.5)) if grid_size is None else grid_size - 1
    apcal = APCAL(uniform_grid(intervals), learners=learners, tests=tests)
    return OnlineGame(apcal, Schedule(None if adaptive else horizon))


def logit_game(
    horizon: int | None,
    grid_size: int | None,
    *,
    anchor: float,
    learners: int,
    tests: int,
    drift: bool = False,
) -> OnlineGame:
    """For an anchor or an unknown horizon: a grid even in logits, and small first weights."""
    grid = logit_grid(grid_size or _GRID_SIZE)
    each = min(_TESTS_PRIOR / max(tests, 1), _LARGEST_TEST_PRIOR)
    priors = [_DRIFT_LEARNER_PRIOR if drift else _LEARNER_PRIOR] * learners + [each] * tests
    priors += [(_DRIFT_THRESHOLDS_PRIOR if drift else _THRESHOLDS_PRIOR) / len(grid)] * len(grid)
    prior = torch.tensor(priors, dtype=torch.float64)
    apcal = APCAL(grid, anchor=anchor, prior=prior, learners=learners, tests=tests)
    return OnlineGame(apcal, Schedule(horizon, usual_rows=0.0 if drift and not horizon else None))


def check_horizon(horizon: int | None) -> int | None:
    return None if horizon is None else check_count("horizon", horizon)


def check_grid_size(grid_size: int | None) -> int | None:
    if grid_size is not None and check_count("grid_size", grid_size) < 2:
        raise ValueError("grid_size must be at least 2")
    return grid_size
