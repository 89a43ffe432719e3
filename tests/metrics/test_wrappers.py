"""The metrics work inside torchmetrics' wrappers and inside compiled code."""

import pytest
import torch
from torch.testing import assert_close
from torchmetrics import MetricCollection, wrappers

from omnitorch import functional as F
from omnitorch import metrics as M

from .cases import CASES, outputs, rows


@pytest.mark.parametrize("case", CASES, ids=str)
@pytest.mark.parametrize("bins", [None, 100])
def test_running_measures_its_window(case, bins):
    data, running = rows(120), wrappers.Running(case.metric(bins=bins), window=2)
    for end in range(30, 121, 30):
        (running if end == 90 else running.update)(*case.inputs(data[end - 30 : end]))
        assert_close(running.compute(), case(data[max(0, end - 60) : end]))


def test_bootstrapper_measures_each_resample():
    p, y, *_ = outputs(100, 3, "multiclass")
    metric = M.ProperCalibrationError(task="multiclass")
    wrapped = wrappers.BootStrapper(metric, 3, raw=True, sampling_strategy="multinomial")
    with torch.random.fork_rng():
        torch.manual_seed(0)
        wrapped.update(p, y)
        torch.manual_seed(0)
        drawn = [torch.multinomial(torch.ones(100), 100, replacement=True) for _ in range(3)]
    expected = [F.proper_calibration_error(p[own], y[own], task="multiclass") for own in drawn]
    assert_close(wrapped.compute()["raw"], torch.stack(expected))


def test_wrappers_for_several_outputs():
    p, y, *_ = outputs(100, 3, "multilabel")
    expected = F.proper_calibration_error(p, y, task="multilabel", average=None)
    named = wrappers.ClasswiseWrapper(M.ProperCalibrationError(task="multilabel", average=None))
    collected = MetricCollection([named.clone()])
    columns = wrappers.MultioutputWrapper(M.ProperCalibrationError(), 3)
    tasks = wrappers.MultitaskWrapper({"first": M.ProperCalibrationError()})
    for part in torch.arange(100).split(40):
        for metric in (named, collected, columns):
            metric(p[part], y[part])
        tasks({"first": p[part, 0]}, {"first": y[part, 0]})
    for metric in (named, collected):
        assert_close(torch.stack([*metric.compute().values()]), expected)
    assert_close(columns.compute(), expected)
    assert_close(tasks.compute()["first"], expected[0])


def test_wrappers_that_follow_a_value_over_time():
    tracker = wrappers.MetricTracker(M.ProperCalibrationError(), maximize=False)
    extremes, each, so_far = wrappers.MinMaxMetric(M.ProperCalibrationError()), [], []
    p, y = rows(90).T[:2]
    for end in (30, 60, 90):
        tracker.increment()
        for metric in (tracker, extremes):
            metric.update(p[end - 30 : end], y[end - 30 : end])
        each.append(F.proper_calibration_error(p[end - 30 : end], y[end - 30 : end]))
        so_far.append(F.proper_calibration_error(p[:end], y[:end]))
        assert_close(extremes.compute()["max"], max(so_far))
    assert tracker.best_metric() == pytest.approx(float(min(each)))


def test_a_cast_leaves_a_computed_value_alone():
    metric = M.ProperCalibrationError()
    metric.update([0.1, 0.9], [0, 1])
    before = metric.compute()
    assert_close(metric.to(torch.bfloat16).compute(), before)


def test_compiled_code_may_measure():
    p, y = rows(50).T[:2]
    metric = M.ProperCalibrationError()

    @torch.compile(backend="eager")
    def step(half, y):
        metric.update(2 * half, y)
        return metric(2 * half, y), metric.compute(), F.proper_calibration_error(2 * half, y)

    assert_close(step(p / 2, y), [F.proper_calibration_error(p, y)] * 3)
