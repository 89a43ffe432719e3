"""The classes equal the functions, however the rows arrive, and bad input changes nothing."""

import copy
import pickle

import lightning as L
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MetricCollection

from omnitorch import functional as F
from omnitorch import losses as ls
from omnitorch import metrics as M
from tests.functional.reference import SAMPLES

from .cases import CASES, rows

every_case = pytest.mark.parametrize("case", CASES, ids=str)


def same(value):
    return approx(float(value), abs=1e-12)


def test_every_function_has_a_case_and_every_class_too():
    functions = set(F.__all__) - {"worst_test", "top_label_calibration_error"}
    assert {case.function.__name__ for case in CASES} == functions
    classes = set(M.__all__) - {"TopLabelCalibrationError"}
    assert {case.metric_class.__name__ for case in CASES} == classes


@every_case
def test_batching_order_and_forward_do_not_matter(case):
    data = rows(200)
    metric = case.metric()
    batches = torch.randperm(200, generator=torch.Generator().manual_seed(1)).split([1, 0, 90, 109])
    metric.update(*case.inputs(data[batches[0]]))
    metric.update(*case.inputs(data[batches[1]]))
    for batch in batches[2:]:
        assert metric(*case.inputs(data[batch])).item() == same(case(data[batch]))
    assert metric.compute().item() == same(case(data))
    assert pickle.loads(pickle.dumps(metric)).compute().item() == same(case(data))
    metric.reset()
    metric.update(*case.inputs(data[:50]))
    assert metric.compute().item() == same(case(data[:50]))


@every_case
def test_a_weight_counts_as_that_many_rows(case):
    data, counts = rows(60), torch.arange(60) % 4
    counts[:20] = 1
    expected = same(case(data.repeat_interleave(counts, dim=0)))
    assert case(data, weights=counts).item() == expected
    metric = case.metric()
    metric.update(*case.inputs(data[:20]))
    metric.update(*case.inputs(data[20:]), weights=counts[20:])
    assert metric.compute().item() == expected


@every_case
def test_ignored_rows_may_hold_anything(case):
    data = rows(60)
    padded = torch.cat([torch.full((5, 4), torch.nan), data])
    padded[:5, 1] = -100
    assert case(padded, ignore_index=-100).item() == same(case(data))
    metric = case.metric(ignore_index=-100)
    assert metric(*case.inputs(padded[:3])).isnan()
    metric.update(*case.inputs(padded[3:]))
    assert metric.compute().item() == same(case(data))


@every_case
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_logits_of_any_dtype_and_casting_the_metric_do_not_matter(case, dtype):
    logits = rows(80)
    logits[:, 0] = (logits[:, 0] * 16 - 7).bfloat16().float()
    logits[:2, 0] = torch.tensor([torch.inf, -torch.inf])
    probs = logits.double()
    probs[:, 0] = torch.from_numpy(1 / (1 + np.exp(-probs[:, 0].numpy())))
    assert case(logits.to(dtype), from_logits=True).item() == same(case(probs))
    metric = case.metric(from_logits=True)
    for batch in logits.split(33):
        metric.to(dtype).update(*case.inputs(batch.to(dtype)))
    assert metric.compute().item() == same(case(probs))


def test_equal_logits_stay_tied_wherever_they_stand():
    logits = torch.randn(500, generator=torch.Generator().manual_seed(0))
    metric = M.L1CalibrationError(from_logits=True)
    metric.update(logits, torch.zeros(500))
    for batch in logits.split(3):
        metric.update(batch, torch.ones(len(batch)))
    assert metric.compute().item() == same((0.5 - logits.double().sigmoid()).abs().mean())


@every_case
@pytest.mark.parametrize("bins", [None, 8])
def test_a_refused_update_changes_nothing(case, bins):
    data, metric = rows(40), case.metric(bins=bins)
    metric.update(*case.inputs(data))
    before = copy.deepcopy(metric)
    p, y, *extra = case.inputs(data)
    refused = [((p + 1, y, *extra), "from_logits"), ((p, y[1:], *extra), "mismatched lengths")]
    if extra:
        refused += [((p, y, extra[0] * torch.nan), "NaN"), ((p, y, extra[0][:, :1]), "every batch")]
    for inputs, message in refused:
        for call in (metric, metric.update):
            with pytest.raises(ValueError, match=message):
                call(*inputs)
    assert metric.update_count == 1
    assert torch.equal(torch.cat(metric.parts), torch.cat(before.parts))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        (([0.5, float("nan")], [0, 1]), "preds contains NaN, first in row 1"),
        (([-0.1, 0.5], [0, 1]), "from_logits"),
        (([0.5, 0.5], [0, 2]), "labels 0 and 1, but found 2 in row 1"),
        (([0.5, 0.5], [0.5, 1]), "labels 0 and 1"),
        (([0.5, 0.5], [0, None]), "target contains NaN"),
        (([0.5, 0.5], pd.array([True, None])), "target contains NaN"),
        (([0.5, 0.5], ["yes", "no"]), "target must be numbers"),
        (([0.5, 0.5], pd.Series(["yes", "no"])), "target must be .* numbers"),
        (([0.5], [0, 1]), "preds has 1, target has 2"),
        (([[0.5, 0.5]], [0]), r"shape \(N,\) or \(N, 1\)"),
        (([0.5, 0.5], [0, 1], [1, -1]), "negative"),
        (([0.5, 0.5], [0, 1], [1, float("inf")]), "finite"),
        (([0.5, 0.5], [0, 1], [0, 0]), "no rows"),
        (([], []), "no rows"),
    ],
)
def test_bad_input_is_named(inputs, message):
    with pytest.raises(ValueError, match=message):
        F.proper_calibration_error(*inputs)


def test_other_mistakes_are_named():
    with pytest.raises(ValueError, match=r"tests must lie in \[-1, 1\]"):
        F.multiaccuracy_error([0.5], [1], [[2.0]])
    with pytest.raises(ValueError, match="needs tests or groups"):
        F.multiaccuracy_error([0.5], [1])
    with pytest.raises(ValueError, match="competitors must lie"):
        F.omniprediction_regret([0.5], [1], [3.0])
    with pytest.raises(ValueError, match="clip it"):
        F.omniprediction_regret([0.5], [1], [0.0], lambda a, y: -(1 - (a - y).abs()).log())
    with pytest.raises(ValueError, match="bins"):
        M.L1CalibrationError(bins=0)
    with pytest.raises(ValueError, match="no rows"), pytest.warns(UserWarning):
        M.ProperCalibrationError().compute()


@pytest.mark.parametrize(
    "wrap",
    [
        lambda a: a.tolist(),
        lambda a: a[::-1].copy()[::-1],
        lambda a: a.astype(">f8")[:, None],
        lambda a: pd.Series(a, dtype="Float64"),
        lambda a: pd.DataFrame({"column": a}),
        lambda a: torch.tensor(a, requires_grad=True),
        lambda a: list(torch.tensor(a)),
        lambda a: torch.tensor(np.c_[a, a])[:, 0],
    ],
)
def test_any_array_like_will_do(wrap):
    p, y, w = np.array([[0.1, 0.9, -0.0, 0.0], [0, 1, 0, 1], [1, 1, 2, 1]])
    assert F.l1_calibration_error(wrap(p), wrap(y)).item() == same(0.3)
    assert F.l1_calibration_error(wrap(p), wrap(y), wrap(w)).item() == same(0.24)


@pytest.mark.parametrize("case", [case for case in CASES if case.keeps_rows], ids=str)
@given(SAMPLES, st.sampled_from([1, 3, 50, 4096]))
def test_constant_memory_is_within_its_stated_error(case, sample, bins):
    p, y, w, h = sample
    data = torch.tensor(np.c_[p, y, h, h**2])
    metric = case.metric(bins=bins)
    metric.update(*case.inputs(data), weights=w)
    assert abs(metric.compute() - case(data, weights=w)) <= metric.error_bound() + 1e-12


@every_case
def test_constant_memory_is_constant_and_exact_for_a_level_per_bin(case):
    data, metric, sizes = rows(300), case.metric(bins=100), set()
    for batch in data.split(60):
        metric.update(*case.inputs(batch))
        sizes.add(sum(map(len, metric.parts)))
    assert len(sizes) == 1
    assert metric.compute().item() == same(case(data))


def test_labels_may_first_appear_in_a_later_batch():
    metric = M.MultiaccuracyError()
    metric.update([0.5, 0.5], [0, 1], groups={"city": ["Oslo", "Oslo"]})
    metric.update([0.5] * 3, [1, 0, 0], groups={"city": pd.Series(["Oslo", None, None])})
    assert metric.worst_test() == ("city=(missing)", 0.2, -0.2, None)


def test_a_collection_keeps_settings_apart():
    def members():
        return {
            "threshold": M.ThresholdCalibrationError(),
            "proper": M.ProperCalibrationError(),
            "ignoring": M.ProperCalibrationError(ignore_index=1),
            "ones": M.WeightedCalibrationError(torch.ones_like),
            "upper": M.WeightedCalibrationError(lambda p: p > 0.3),
            "cheap": M.DecisionOIError(ls.VShaped(0.1)),
            "dear": M.DecisionOIError(ls.VShaped(0.4)),
            "tests": M.MultiaccuracyError(),
        }

    collection, alone = MetricCollection(members()), members()
    first = torch.tensor([[0.5, 0, 1, 1]])  # on which several of the states are equal
    for step, batch in enumerate([first, *rows(90).split(30)]):
        p, y, tests = batch[:, 0], batch[:, 1], batch[:, 2:]
        (collection if step == 2 else collection.update)(p, y, tests=tests)
        for name, metric in alone.items():
            metric.update(p, y, *[tests] * (name == "tests"))
    assert collection.compute() == {name: same(one.compute()) for name, one in alone.items()}
    assert any({"proper", "threshold"} == set(g) for g in collection.compute_groups.values())


def test_plot_shows_the_value():
    metric = M.ProperCalibrationError()
    metric.update([0.1, 0.9], [0, 1])
    _, axes = metric.plot()
    assert axes.lines[0].get_ydata()[0] == same(0.2)


@pytest.mark.filterwarnings("ignore")
def test_self_log_in_a_fit_that_follows_a_validate():
    class Module(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.weight = torch.nn.Parameter(torch.zeros(()))
            self.exact, self.binned = M.ProperCalibrationError(), M.ProperCalibrationError(bins=100)

        def training_step(self, batch):
            self.binned(*batch)
            self.log("binned", self.binned, on_step=True, on_epoch=True)
            return self.weight**2

        def validation_step(self, batch):
            self.exact.update(*batch)
            self.log("exact", self.exact)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.1)

    p, y = rows(100).T[:2]
    loader, module = DataLoader(TensorDataset(p, y), batch_size=32), Module()
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
    trainer = L.Trainer(max_epochs=2, precision="bf16-true", accelerator="cpu", **quiet)
    trainer.validate(module, loader, verbose=False)
    trainer.fit(module, loader, loader)
    for key in ("exact", "binned_epoch"):
        assert trainer.callback_metrics[key].item() == same(F.proper_calibration_error(p, y))
