"""Each class or label gets the binary value, and decisions among classes equal brute force."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import one_hot
from torch.testing import assert_close
from torchmetrics import MetricCollection
from torchmetrics.functional.classification import multiclass_calibration_error

from omnitorch import functional as F
from omnitorch import losses as ls
from omnitorch import metrics as M
from tests.functional import reference

from .cases import CASES, outputs

CLASSES, LABELS = "multiclass", "multilabel"
WITH_LOSSES = (F.decision_oi_error, F.hypothesis_oi_error, F.omniprediction_regret)
BY_OUTPUT = [(case, LABELS) for case in CASES]
BY_OUTPUT += [(case, CLASSES) for case in CASES if case.function not in WITH_LOSSES]
by_output = pytest.mark.parametrize(("case", "task"), BY_OUTPUT, ids=str)
TABLE = ls.CostTable([[0, 1, 4], [1, 0, 1], [3, 1, 0], [0.6, 0.6, 0.6]])


def same(found, expected):
    expected = torch.as_tensor(expected, dtype=torch.float64)
    assert_close(found, expected, atol=1e-12, rtol=0, equal_nan=True)


def inputs(case, task, count=60, width=3):
    """The arguments for all outputs, those for each alone, and weights."""
    p, y, scores, weights = outputs(count, width, task)
    labels = one_hot(y, width) if task == CLASSES else y
    together, alone = [scores], [scores] * width
    if case.function in WITH_LOSSES:
        rivals = [outputs(count, width, task, seed)[0] for seed in (1, 2)]
        together, alone = [rivals], torch.stack(rivals, dim=2).unbind(1)
    each = [(p[:, j], labels[:, j], alone[j])[: 2 + case.takes_scores] for j in range(width)]
    return (p, y, *together * case.takes_scores), each, weights


def batch(arguments, rows):
    return [[one[rows] for one in a] if isinstance(a, list) else a[rows] for a in arguments]


@by_output
def test_each_output_gets_the_binary_value(case, task):
    together, each, weights = inputs(case, task)
    for options in ({}, {"weights": weights}):
        options |= case.settings
        expected = torch.stack([case.function(*one, **options) for one in each])
        same(case.function(*together, **options, task=task, average=None), expected)
        same(case.function(*together, **options, task=task, average="macro"), expected.mean())
        same(case.function(*together, **options, task=task), expected.max())


@by_output
@pytest.mark.parametrize("bins", [None, 5])
def test_the_classes_equal_binary_ones_however_the_rows_arrive(case, task, bins):
    together, each, weights = inputs(case, task)
    weights[:9] = 1
    metric, alone = case.metric(task=task, average=None, bins=bins), []
    metric.update(*batch(together, slice(9)))
    assert metric(*batch(together, slice(0))).isnan().tolist() == [True] * 3
    for start in range(9, 60, 17):
        rows = slice(start, start + 17)
        last = metric(*batch(together, rows), weights=weights[rows])
    for index, one in enumerate(each):
        alone.append(case.metric(bins=bins))
        alone[-1].update(*batch(one, slice(43)), weights=weights[:43])
        same(last[index], alone[-1](*batch(one, rows), weights=weights[rows]))
    same(pickle.loads(pickle.dumps(metric)).compute(), [one.compute() for one in alone])
    assert metric.error_bound() == pytest.approx(max(one.error_bound() for one in alone))


@by_output
def test_what_is_ignored_may_hold_anything(case, task):
    (p, y, *extra), each, _ = inputs(case, task)
    gone = torch.rand(y.shape, generator=torch.Generator().manual_seed(0)) < 0.3
    if task == LABELS:
        gone[:, 1] = True
    kept = (~gone).reshape(60, -1).expand(60, 3).T
    expected = [
        case.function(*batch(one, rows), **case.settings) if rows.any() else np.nan
        for one, rows in zip(each, kept, strict=True)
    ]
    p, y = p.masked_fill(~kept.T, torch.nan), y.masked_fill(gone, -1)
    options = {"task": task, "ignore_index": -1}
    same(case.function(p, y, *extra, **case.settings, **options, average=None), expected)
    for bins in (None, 100):
        metric = case.metric(**options, average="macro", bins=bins)
        for rows in torch.arange(60).split(25):
            metric.update(*batch((p, y, *extra), rows))
        same(metric.compute(), np.nanmean(expected))


@given(st.integers(1, 8), st.integers(2, 4), st.integers(0, 999))
def test_the_errors_equal_their_definitions(count, width, seed):
    p, y, tests, w = outputs(count, width, CLASSES, seed)
    options = {"weights": w + 1, "task": CLASSES, "average": None}
    r = ((w + 1)[:, None] * (one_hot(y, width) - p) / (w + 1).sum()).numpy()
    for function, definition in [
        (F.proper_calibration_error, reference.proper),
        (F.threshold_calibration_error, reference.thresholds),
    ]:
        expected = list(map(definition, p.numpy().T, r.T))
        assert function(p, y, **options).tolist() == pytest.approx(expected, abs=1e-8)
    same(F.multiaccuracy_error(p, y, tests, **options), np.abs(tests.numpy().T @ r).max(0))


@pytest.mark.parametrize(("count", "width"), [(300, 500), (5000, 20), (2**15, 3)])
@pytest.mark.parametrize("bins", [None, 300, 5000])
def test_every_route_for_large_inputs_gives_the_binary_value(count, width, bins):
    generator = torch.Generator().manual_seed(0)
    p = (2 * torch.randn(count, width, generator=generator)).softmax(1)
    y = torch.multinomial(p.sqrt(), 1, generator=generator)[:, 0]
    found = F.proper_calibration_error(p, y, task=CLASSES, average=None, bins=bins)
    same(found, [F.proper_calibration_error(p[:, j], y == j, bins=bins) for j in range(width)])


def test_logits_get_a_softmax_for_classes_and_a_sigmoid_for_labels():
    for task in (CLASSES, LABELS):
        p, y, *_ = outputs(80, 4, task)
        p[0] = torch.tensor([0, 1, 0, 0])
        logits = p.logit() if task == LABELS else p.log() + 800 * torch.arange(80)[:, None]
        logits[0, 1] = torch.inf
        found = F.smooth_calibration_error(logits, y, from_logits=True, task=task)
        assert found.item() == pytest.approx(F.smooth_calibration_error(p, y, task=task).item())
    assert F.l1_calibration_error(p.softmax(1).bfloat16(), y[:, 0], task=CLASSES) > 0


def test_labels_in_frames_are_matched_by_name():
    p, y, *_ = outputs(30, 3, LABELS)
    preds, target = (pd.DataFrame(own.numpy(), columns=[*"abc"]) for own in (p, y))
    options = {"task": LABELS, "average": None}
    found = F.l1_calibration_error(preds, target[[*"cab"]], **options)
    same(found, F.l1_calibration_error(p, y, **options))
    same(F.omniprediction_regret(preds, target, preds[[*"bca"]], ls.Log(), **options), [0] * 3)


def test_the_worst_test_names_its_class():
    p, y, groups = [[0.5, 0.25, 0.25]] * 4, [0, 0, 2, 2], {"city": ["Oslo", "Oslo", "Rome", "Rome"]}
    metric = M.MultiaccuracyError(task=CLASSES)
    metric.update(p[:2], y[:2], groups={"city": groups["city"][:2]})
    metric.update(p[2:], y[2:], groups={"city": groups["city"][2:]})
    for worst in (metric.worst_test(), F.worst_test(p, y, groups=groups, task=CLASSES)):
        assert (*worst, worst.output) == ("city=Rome", 0.375, 0.375, None, 2)
        assert repr(worst).endswith("output=2)")


def test_the_top_label_is_the_confidence_against_being_right():
    generator = torch.Generator().manual_seed(0)
    logits, y = 2 * torch.randn(300, 5, generator=generator), torch.arange(300) % 6
    p = logits.double().softmax(1)
    confidence, guess = p[y < 5].max(1)
    expected = F.proper_calibration_error(confidence, guess == y[y < 5])
    same(F.top_label_calibration_error(p, y, ignore_index=5), expected)
    exact = M.TopLabelCalibrationError(from_logits=True, ignore_index=5)
    usual = M.TopLabelCalibrationError(from_logits=True, ignore_index=5, kind="l1", bins=15)
    for rows in torch.arange(300).split(70):
        exact(logits[rows], y[rows])
        usual.update(logits[rows], y[rows])
    same(exact.compute(), expected)
    peer = multiclass_calibration_error(p, y, 5, ignore_index=5)
    assert usual.compute().item() == pytest.approx(peer.item(), abs=1e-6)


@given(st.integers(1, 12), st.integers(0, 999))
def test_decisions_among_classes_equal_brute_force(count, seed):
    p, y, _, w = outputs(count, 3, CLASSES, seed)
    other, fixed = outputs(count, 3, CLASSES, seed + 1)[:2]
    rivals, w = {"forecast": other, "fixed": fixed}, w + 1
    tables = np.random.default_rng(seed).normal(size=(2, 4, 3))
    gaps, regrets = [], []
    for table in tables:
        plays = [[np.argmin(table @ row) for row in own.numpy()] for own in (p, other)]
        lines = [table[actions] for actions in (*plays, fixed.tolist())]
        real = [np.average(line[range(count), y.tolist()], weights=w) for line in lines]
        promised = [np.average((line * p.numpy()).sum(1), weights=w) for line in lines]
        gaps.append(np.abs(np.subtract(real, promised)))
        regrets.append(real[0] - min(real[1:]))
    second = torch.tensor(tables[1])
    losses = [ls.CostTable(tables[0]), ls.Custom(lambda a, y: second[a, y], actions=range(4))]
    for function, metric_class, extra, expected in [
        (F.decision_oi_error, M.DecisionOIError, (), np.max(gaps, 0)[0]),
        (F.hypothesis_oi_error, M.HypothesisOIError, (rivals,), np.max(gaps, 0)[1:].max()),
        (F.omniprediction_regret, M.OmnipredictionRegret, (rivals,), max(regrets)),
    ]:
        same(function(p, y, *extra, losses, w, task=CLASSES), expected)
        metric = metric_class(losses, task=CLASSES, ignore_index=-1)
        metric.update(p, y, *extra, weights=w)
        blank = {"forecast": other * torch.nan, "fixed": fixed - 9}
        metric.update(p * torch.nan, y * 0 - 1, *[blank] * len(extra))
        same(metric.compute(), expected)


def test_two_classes_agree_with_binary():
    p, y, tests, w = outputs(200, 2, CLASSES)
    rival = outputs(200, 2, CLASSES, 1)[0]
    for function in (F.proper_calibration_error, F.threshold_calibration_error):
        same(function(p, y, w, task=CLASSES, average=None), [function(p[:, 1], y, w)] * 2)
    same(F.multiaccuracy_error(p, y, tests, task=CLASSES), F.multiaccuracy_error(p[:, 1], y, tests))
    table = ls.CostTable([[0, 10], [1, 1], [4, 0]])
    for loss, scale in [(table, 1), (ls.Log(), 1), (ls.ZeroOne(), 1), (ls.Squared(), 2)]:
        expected = F.decision_oi_error(p[:, 1], y, loss, w)
        same(F.decision_oi_error(p, y, loss, w, task=CLASSES), scale * expected)
        for function in (F.hypothesis_oi_error, F.omniprediction_regret):
            expected = function(p[:, 1], y, loss.best_response(rival[:, 1]), loss, w)
            same(function(p, y, rival, loss, w, task=CLASSES), scale * expected)


def test_memory_is_bounded_with_bins():
    p, y, *_ = outputs(4000, 50, CLASSES)
    metric = M.ProperCalibrationError(task=CLASSES, bins=100)
    for rows in torch.arange(4000).split(40):
        metric.update(p[rows], y[rows])
        assert sum(map(len, metric.parts)) <= 48 * 100 * 50
    same(metric.compute(), F.proper_calibration_error(p, y, task=CLASSES))


def test_a_collection_shares_only_what_is_the_same():
    def members():
        return {
            "worst": M.ProperCalibrationError(task=CLASSES),
            "mean": M.ThresholdCalibrationError(task=CLASSES, average="macro"),
            "top": M.TopLabelCalibrationError(),
            "top l1": M.TopLabelCalibrationError(kind="l1"),
            "decision": M.DecisionOIError(TABLE, task=CLASSES),
        }

    collection, alone = MetricCollection(members()), members()
    for metric in (collection, *alone.values()):
        metric.update(*outputs(30, 3, CLASSES)[:2])
        metric.reset()
        for seed in range(1, 4):
            (metric if seed == 2 else metric.update)(*outputs(30, 3, CLASSES, seed)[:2])
    same_values = {name: metric.compute() for name, metric in alone.items()}
    assert collection.compute() == same_values
    assert len(collection.compute_groups) == 3


P, Y = [[0.5, 0.25, 0.25]] * 2, [0, 2]
REFUSED = {
    CLASSES: [
        ((P, [0, 3]), "integers 0 to 2, but found 3 in row 1"),
        ((P, [-100, 0]), "found -100 in row 0"),
        ((P, [0, 1.5]), "found 1.5 in row 1"),
        ((P, [0, np.nan]), "found nan in row 1"),
        ((P, [[1, 0, 0]] * 2), "one-hot"),
        ((P, [0]), "preds has 2, target has 1"),
        (([0.5, 0.5], Y), r"shape \(N, k\), a column for each class"),
        (([P[0], [0.5] * 3], Y), "sum of 1.5 in row 1; .* from_logits"),
        (([P[0], [2, -1, 0]], Y), "from_logits"),
        (([P[0], [np.nan, 1, 0]], Y), "NaN, first in row 1"),
        (([[0.25] * 4] * 2, Y), "earlier batches had 3, this one 4"),
    ],
    LABELS: [
        ((P, Y), r"target must have shape \(N, k\)"),
        ((P, [[0, 1]] * 2), r"target must have shape \(2, 3\)"),
        ((P, [[0, 1, 0], [0, 2, 0]]), "labels 0 and 1, but found 2 in row 1"),
        (([[0.5]], [[1]]), "earlier batches had 3, this one 1"),
    ],
}


@pytest.mark.parametrize("task", REFUSED)
@pytest.mark.parametrize(
    "make",
    [
        M.ProperCalibrationError,
        lambda task: M.ProperCalibrationError(task=task, bins=2),
        lambda task: M.DecisionOIError(ls.Log(), task=task),
    ],
)
def test_a_refused_batch_is_named_and_changes_nothing(task, make):
    metric = make(task=task)
    metric.update(*outputs(20, 3, task)[:2])
    before = torch.cat(metric.parts).clone()
    for arguments, message in REFUSED[task]:
        with pytest.raises(ValueError, match=message):
            metric(*arguments)
    assert metric.update_count == 1
    assert torch.equal(torch.cat(metric.parts), before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: F.smooth_calibration_error(P, Y), "pass task='multiclass'"),
        (lambda: F.proper_calibration_error(P, Y, task="classes"), "task must be one of"),
        (lambda: F.proper_calibration_error(P, Y, [0, 0], task=CLASSES), "no rows"),
        (lambda: F.worst_test(P, Y, [1, 1], [0, 0], task=CLASSES), "no rows"),
        (lambda: F.l1_calibration_error([[-np.inf] * 2], [0], None, True, task=CLASSES), "chance"),
        (lambda: M.ProperCalibrationError(average="micro"), "average must be"),
        (lambda: M.TopLabelCalibrationError(task=LABELS), "only task='multiclass'"),
        (lambda: M.TopLabelCalibrationError(kind="l2"), "kind must be"),
        (lambda: M.DecisionOIError(task=CLASSES), "give the losses"),
        (lambda: M.DecisionOIError(TABLE), "only task='multiclass'"),
        (lambda: M.DecisionOIError(ls.Hinge(), task=CLASSES), "outcomes 0 and 1"),
        (lambda: M.DecisionOIError(TABLE, task=CLASSES, average=None), "leave out average"),
        (lambda: F.decision_oi_error([[0.5] * 2], [0], TABLE, task=CLASSES), "are 2 classes"),
        (lambda: F.omniprediction_regret(P, Y, [[0, 1]] * 2, TABLE, task=CLASSES), "mapping"),
        (lambda: F.omniprediction_regret(P, Y, [[0, 1, 1]] * 2, TABLE, task=CLASSES), "sum to 1"),
        (lambda: F.omniprediction_regret(P, Y, Y, ls.Log(), task=CLASSES), "actions of Log"),
        (lambda: F.hypothesis_oi_error(P, Y, [0, 3], ls.ZeroOne(), task=CLASSES), "0 to 2"),
        (lambda: F.omniprediction_regret(P, [[0] * 3] * 2, Y, task=LABELS), r"shape \(2, 3\)"),
    ],
)
def test_other_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
