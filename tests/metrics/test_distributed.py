"""Two gloo ranks on loopback agree with one process, also when one of them has no rows."""

import pytest
from torchmetrics.wrappers import Running

from omnitorch import functional as F
from omnitorch import metrics as M
from tests.ranks import on_two_ranks

from .cases import CASES, outputs, rows

SETTINGS = [(case, bins, cut) for case in CASES for bins in (None, 100) for cut in (0, 13)]
P, Y, TESTS, _ = outputs(50, 4, "multiclass")
EACH = {"task": "multiclass", "average": None}


def of_classes(rank):
    """With 17 bins, rank 0's rows are still waiting when those of rank 1 are in their bins."""
    for cut in (0, 3):
        p, y, tests = (whole.tensor_split([cut])[rank] for whole in (P, Y, TESTS))
        for metric, extra in [
            (M.ProperCalibrationError(**EACH), ()),
            (M.ProperCalibrationError(bins=17, **EACH), ()),
            (Running(M.ProperCalibrationError(**EACH), window=3), ()),
            (M.MultiaccuracyError(**EACH), (tests,)),
        ]:
            for _ in range(1 + rank):
                metric.update(p, y, *extra, weights=[2 - rank] * len(p))
            yield metric.compute().tolist()


def work(rank, folder):
    values = []
    for case, bins, cut in SETTINGS:
        metric, shard = case.metric(bins=bins), rows(50).tensor_split([cut])[rank]
        if len(shard):
            metric.update(*case.inputs(shard))
        values.append(metric.compute().item())

    labelled = M.MultiaccuracyError()
    with pytest.raises(ValueError, match="no rows"):
        labelled.compute()
    labelled.update([0.5], [rank], weights=[1 + 2 * rank], groups={"rank": [rank]})
    return values, list(labelled.worst_test()), [*of_classes(rank)]


def test_every_rank_gets_the_value_of_all_rows(tmp_path):
    expected = [case(rows(50)).item() for case, _, _ in SETTINGS]
    for values, worst, classes in on_two_ranks(work, tmp_path):
        assert values == pytest.approx(expected, abs=1e-12)
        assert worst == ["rank=1", 0.375, 0.375, None]
        proper = pytest.approx(F.proper_calibration_error(P, Y, **EACH).tolist())
        tested = pytest.approx(F.multiaccuracy_error(P, Y, TESTS, **EACH).tolist())
        assert classes == [proper, proper, proper, tested] * 2
