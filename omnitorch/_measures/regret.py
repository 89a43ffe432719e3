"""Regret under the V-shaped losses ℓ_v(p, y) = (y − v) · Th_v(p), and under their mixtures."""

import numpy as np

from omnitorch._measures.envelope import envelope_at_half
from omnitorch._measures.levels import Levels
from omnitorch._measures.suprema import running_sum


def _interval_ends(values: np.ndarray) -> np.ndarray:
    """Cut i lies anywhere in the closed interval from entry i to entry i + 1."""
    return np.concatenate([[0.0], values, [1.0]])


def loss_below(levels: Levels, places: np.ndarray, side: str = "right") -> np.ndarray:
    """Σ (y − v) over the rows predicted at most v ("right") or below v ("left"), for each v.

    The V-shaped loss is twice this, less a term that is the same for every predictor.
    """
    cuts = np.searchsorted(levels.values, places, side="left" if side == "left" else "right")
    return running_sum(levels.positives)[..., cuts] - places * running_sum(levels.mass)[cuts]


def _loss_at_ends(levels: Levels) -> np.ndarray:
    """`loss_below` at 0, at each level and at 1, with the worse of the two ways to break a tie."""
    ends = _interval_ends(levels.values)
    positives, mass = running_sum(levels.positives), running_sum(levels.mass)
    losses = np.full((*positives.shape[:-1], len(ends)), -np.inf)
    losses[..., :-1] = positives - ends[:-1] * mass
    np.maximum(losses[..., 1:], positives - ends[1:] * mass, out=losses[..., 1:])
    return losses


def _worst_mixture(places: np.ndarray, halved: np.ndarray, total: float) -> np.ndarray:
    """The regret of the worst proper loss in [−1, 1], from half of each V-shaped regret."""
    return 4 * envelope_at_half(places, halved, np.zeros(())) / total


def against_base_rate(levels: Levels) -> np.ndarray:
    """U-calibration. Between two levels the regret is convex in v, so the levels suffice."""
    ends = _interval_ends(levels.values)
    constant = np.minimum(levels.positives.sum(-1, keepdims=True) - ends * levels.total, 0)
    return _worst_mixture(ends, _loss_at_ends(levels) - constant, levels.total)


def against_recalibrated(levels: Levels) -> np.ndarray:
    """Calibration decision loss: the competitor predicts each level's observed frequency."""
    ends = _interval_ends(levels.values)
    positives = levels.positives.reshape(-1, len(levels.values))
    first = np.searchsorted(ends, (positives / levels.mass).clip(0, 1))
    first += len(ends) * np.arange(len(first))[:, None]

    def below(amounts: np.ndarray) -> np.ndarray:
        weights = np.broadcast_to(amounts, first.shape).ravel()
        sums = np.bincount(first.ravel(), weights, len(first) * len(ends))
        return sums.reshape(*levels.residuals.shape[:-1], -1).cumsum(-1)

    regret = _loss_at_ends(levels) - (below(positives) - ends * below(levels.mass))
    return 2 * regret.max(-1).clip(min=0) / levels.total


def against_competitor(levels: Levels, competitor: Levels) -> np.ndarray:
    """The regret of the worst proper loss. Each side is pooled by its own predictions."""
    places = np.concatenate([levels.values, competitor.values])
    places.sort(kind="stable")  # two sorted runs: this is a merge
    left, right = (
        loss_below(levels, places, side) - loss_below(competitor, places, side)
        for side in ("left", "right")
    )
    return _worst_mixture(places, np.maximum(left, right), levels.total)
