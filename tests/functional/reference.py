"""Each definition written out slowly, by brute force or as a linear programme."""

import numpy as np
from hypothesis import strategies as st
from pytest import approx
from scipy.optimize import linprog

# Few values, so that ties and the ends of the interval are common.
UNIT = st.one_of(
    st.sampled_from([0.0, 0.25, 0.5, 0.9, 1.0]), st.integers(0, 997).map(lambda i: i / 997)
)
ROW = st.tuples(UNIT, st.integers(0, 1), st.sampled_from([1.0, 1.0, 0.5, 3.0]), UNIT)
# (predictions, outcomes, weights, a competitor)
SAMPLES = st.lists(ROW, min_size=1, max_size=12).map(lambda rows: tuple(np.array(rows).T))


def residuals(p, y, w):
    return w * (y - p) / w.sum()


def by_level(values, amounts):
    levels = np.unique(values)
    return levels, np.array([amounts[values == level].sum() for level in levels])


def maximum(objective, rows, limits, bounds):
    matrix = np.array(rows).reshape(-1, len(objective))
    solution = linprog(-np.asarray(objective), A_ub=matrix, b_ub=limits, bounds=bounds)
    assert solution.success
    return -solution.fun


def over_proper_losses(points, objective):
    """The unknowns are ℓ(point, 0) and ℓ(point, 1), with a constraint for each ordered pair."""
    rows = []
    for i, truth in enumerate(points):
        for j in range(len(points)):
            row = np.zeros((len(points), 2))
            row[i] += [1 - truth, truth]
            row[j] -= [1 - truth, truth]
            rows.append(row.ravel())
    return maximum(objective.ravel(), rows, np.zeros(len(rows)), (-1, 1))


def thresholds(scores, r):
    return max(abs(np.where(scores <= v, r, -r).sum()) for v in scores)


def proper(scores, r):
    levels, sums = by_level(scores, r)
    return max(over_proper_losses(levels, s * np.outer(sums, [-1, 1])) for s in (1, -1))


def lipschitz(scores, r):
    levels, sums = by_level(scores, r)
    steps = np.diff(np.eye(len(levels)), axis=0)
    return maximum(sums, [*steps, *-steps], np.tile(np.diff(levels), 2), (-1, 1))


def bounded_variation(scores, r):
    """The unknowns are the function's values and the sizes of its steps."""
    _, sums = by_level(scores, r)
    k = len(sums)
    steps, sizes = np.diff(np.eye(k), axis=0), -np.eye(k - 1)
    rows = [
        *np.hstack([steps, sizes]),
        *np.hstack([-steps, sizes]),
        np.r_[np.zeros(k), np.ones(k - 1)],
    ]
    limits = np.r_[np.zeros(2 * k - 2), 2]
    return maximum(np.r_[sums, np.zeros(k - 1)], rows, limits, (-2, 2))


def proper_regret(p, y, w, h):
    points = np.unique(np.r_[p, h])
    objective = np.zeros((len(points), 2))
    for values, sign in ((p, 1), (h, -1)):
        np.add.at(objective, (np.searchsorted(points, values), y.astype(int)), sign * w / w.sum())
    return over_proper_losses(points, objective)


def v_shaped_regret(p, y, w, h):
    points = np.r_[p, h]
    return max(
        np.average((y - v) * 2 * ((p <= v) * 1.0 - (h <= v)), weights=w)
        for v in np.r_[points, points - 1e-12]
    )


def frequencies(p, y, w):
    return np.array([np.average(y[p == v], weights=w[p == v]) for v in p])


CALIBRATION = {
    "threshold_calibration_error": lambda p, y, w: thresholds(p, residuals(p, y, w)),
    "proper_calibration_error": lambda p, y, w: proper(p, residuals(p, y, w)),
    "smooth_calibration_error": lambda p, y, w: lipschitz(p, residuals(p, y, w)),
    "l1_calibration_error": lambda p, y, w: abs(by_level(p, residuals(p, y, w))[1]).sum(),
    "linf_calibration_error": lambda p, y, w: abs(by_level(p, residuals(p, y, w))[1]).max(),
    "u_calibration_error": lambda p, y, w: proper_regret(
        p, y, w, np.full_like(p, np.average(y, weights=w))
    ),
    "calibration_decision_loss": lambda p, y, w: v_shaped_regret(p, y, w, frequencies(p, y, w)),
}


def close(value):
    return approx(value, abs=1e-8)


def wavy(rows, seed):
    rng = np.random.default_rng(seed)
    p = rng.random(rows)
    return p, 1.0 * (rng.random(rows) < p + 0.1 * seed * np.sin(5 * seed * p) + 0.02)
