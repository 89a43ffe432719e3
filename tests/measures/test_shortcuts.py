"""The blocked, batched and unsorted ways to a value agree with the plain ones."""

import numpy as np
import pytest
from hypothesis import given
from scipy import sparse
from scipy.optimize import linprog

from omnitorch import functional as F
from omnitorch._measures import envelope as _envelope
from omnitorch._measures import extremes as _extremes
from omnitorch._measures import smooth as _smooth
from omnitorch._measures.calibration import STATISTICS
from omnitorch._measures.levels import Levels
from tests.functional import reference as ref
from tests.functional.reference import SAMPLES, close, wavy


@pytest.mark.parametrize("seed", range(3))
def test_smooth_error_of_many_levels_equals_the_linear_programme(seed, monkeypatch):
    monkeypatch.setattr(_smooth, "_CACHED_POINTS", 64)
    p, y = wavy(1500, seed)
    order = np.argsort(p)
    steps = sparse.diags([-1.0, 1.0], [0, 1], shape=(len(p) - 1, len(p)))
    limits = np.tile(np.diff(p[order]), 2)
    best = linprog((p - y)[order], sparse.vstack([steps, -steps]), limits, bounds=(-1, 1))
    assert F.smooth_calibration_error(p, y).item() == close(-best.fun / len(p))


@pytest.mark.parametrize("name", STATISTICS)
def test_many_outcomes_at_once_equal_one_at_a_time(name):
    rng = np.random.default_rng(0)
    values, mass = np.sort(rng.random(23)), rng.integers(1, 9, 23)
    residuals = rng.binomial(mass, values, (40, 23)) - mass * values
    each = [float(STATISTICS[name](Levels(values, mass, row))) for row in residuals]
    assert STATISTICS[name](Levels(values, mass, residuals)) == close(each)


@pytest.mark.parametrize("bins", [1, 4, 64])
@given(SAMPLES)
def test_errors_without_sorting_equal_their_definitions(bins, sample):
    p, y, w, _ = sample
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_extremes, "MANY_ROWS", 1)
        patch.setattr(_extremes, "_SEARCH_BINS", bins)
        for name in ("threshold_calibration_error", "proper_calibration_error"):
            assert getattr(F, name)(p, y, w).item() == close(ref.CALIBRATION[name](p, y, w))


@pytest.mark.parametrize("seed", range(4))
def test_envelope_of_a_long_sequence_equals_that_of_all_its_points(seed):
    places, y = wavy(50_000, seed)
    order = np.argsort(places)
    heights, floor = np.cumsum((y - places - 0.02)[order]), np.zeros(())
    expected = _envelope.edge_at_half(places[order], heights, floor)[0]
    assert _envelope.envelope_at_half(places[order], heights, floor) == close(expected)
