"""The small quadratic programme inside a fully corrective Frank-Wolfe step."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def minimize_on_l1_ball(curvature: Array, slope: Array, start: Array) -> Array:
    """Minimise slope·d + d·curvature·d / 2 over the points start + d of ℓ1 norm at most 1.

    This is Wolfe's active-set method on the simplex of the ball's vertices and its centre.
    """
    size = len(start)
    scale = max(curvature.diagonal().max(), np.abs(slope).max(), 1e-300)
    # Atoms may repeat one another, and the ridge keeps the systems below regular when they do.
    curvature = curvature / scale + 1e-7 * np.eye(size)
    vertices = np.vstack([np.eye(size), -np.eye(size), np.zeros(size)])
    gram = vertices @ curvature @ vertices.T
    pull = vertices @ (curvature @ start - slope / scale)
    mass = np.concatenate([start, -start, [1 - np.abs(start).sum()]]).clip(min=0)
    active = mass > 0
    for _ in range(20 * len(mass)):
        goal = np.zeros_like(mass)
        goal[active] = _minimize_on_plane(gram[np.ix_(active, active)], pull[active])
        blocked = np.flatnonzero(goal < 0)
        if len(blocked):
            room = mass[blocked] / (mass[blocked] - goal[blocked])
            mass = (mass + room.min() * (goal - mass)).clip(min=0)
            active[blocked[room.argmin()]] = False
            continue
        mass = goal
        gradient = gram @ mass - pull
        if gradient @ mass - gradient.min() < 1e-10 or active[gradient.argmin()]:
            break
        active[gradient.argmin()] = True
    return np.asarray(mass @ vertices / max(mass.sum(), 1.0))


def _minimize_on_plane(gram: Array, pull: Array) -> Array:
    """Minimise m·gram·m / 2 − pull·m over the masses m that sum to 1."""
    system = np.ones((len(pull) + 1, len(pull) + 1))
    system[:-1, :-1] = gram + 1e-13 * np.eye(len(pull))
    system[-1, -1] = 0
    return np.asarray(np.linalg.solve(system, np.append(pull, 1.0))[:-1], dtype=np.float64)
