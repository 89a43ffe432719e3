"""The upper concave envelope of a set of points, at 1/2."""

import numpy as np

_POINTS_PER_BLOCK = 256


def envelope_at_half(places: np.ndarray, heights: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The envelope of the points, in increasing order of place, and of (0, floor) and (1, floor).

    All three may have a leading dimension. A single long sequence is solved on a sample of its
    points, adding blocks of them for as long as any could reach above the answer's edge.
    """
    if heights.ndim > 1 or len(places) < 16 * _POINTS_PER_BLOCK:
        return edge_at_half(places, heights, floor)[0]
    firsts = np.arange(0, len(places), _POINTS_PER_BLOCK)
    peaks = np.maximum.reduceat(heights, firsts)
    spans = np.stack([places[firsts], np.append(places[firsts[1:]], places[-1])]) - 0.5
    chosen, waiting = firsts, np.ones(len(firsts), dtype=bool)
    while True:
        value, slope = edge_at_half(places[chosen], heights[chosen], floor)
        reaching = waiting & (peaks > value + (slope * spans).min(0))
        if not reaching.any():
            return value
        waiting &= ~reaching
        added = (firsts[reaching, None] + np.arange(_POINTS_PER_BLOCK)).ravel()
        chosen = np.concatenate([chosen, added[added < len(places)]])


def edge_at_half(places: np.ndarray, heights: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The height and the slope of the envelope at 1/2, stacked. Points are in any order.

    Quickhull, following only one edge: the point farthest above the current chord is a vertex
    and replaces the end on its side, and points below the chord are dropped.
    """
    shape = heights.shape[:-1]
    heights = heights.reshape(-1, places.shape[-1])
    x0, x1 = np.zeros(len(heights)), np.ones(len(heights))
    y0 = np.broadcast_to(floor, shape).flatten()
    y1 = y0.copy()
    slack = 1e-15 * np.maximum(heights.max(-1), np.abs(y0))  # rounding alone must not move a chord
    active = np.arange(len(heights))
    while True:
        slope = (y1 - y0) / (x1 - x0)
        excess = heights - slope[active, None] * places
        excess -= (y0 - slope * x0)[active, None]
        best = np.arange(len(active)), excess.argmax(-1)
        x, y = np.broadcast_to(places, heights.shape)[best], heights[best]
        left = x <= 0.5
        advances = np.where(
            left,
            (x > x0[active]) | ((x == x0[active]) & (y > y0[active])),
            (x < x1[active]) | ((x == x1[active]) & (y > y1[active])),
        )
        moves = advances & (excess[best] > slack[active])
        if not moves.any():
            return np.stack([y0 + slope * (0.5 - x0), slope]).reshape(2, *shape)
        for xs, ys, moved in ((x0, y0, moves & left), (x1, y1, moves & ~left)):
            xs[active[moved]], ys[active[moved]] = x[moved], y[moved]
        above = np.flatnonzero((excess > 0)[moves].any(0))
        places = (places[moves] if places.ndim > 1 else places).take(above, axis=-1)
        active, heights = active[moves], heights[moves].take(above, axis=1)
