"""Time the metrics: against torchmetrics at a million rows, with many classes, and their growth.

python -m benchmarks.metric_speed
"""

import statistics
import time
from functools import partial

import torch
from torchmetrics.functional.classification import binary_calibration_error

import omnitorch as ot

F = ot.functional


def seconds(call, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def sample(rows: int, dtype: torch.dtype, shift: float = 0.0):
    """An overconfident model's predictions, the outcomes, and the true probabilities."""
    generator = torch.Generator().manual_seed(0)
    logits = torch.randn(rows, generator=generator, dtype=dtype) + shift
    truth = logits.sigmoid()
    return (1.3 * logits).sigmoid(), torch.bernoulli(truth, generator=generator).long(), truth


def through_class(preds, target, bins):
    metric = ot.metrics.ProperCalibrationError(bins=bins)
    metric.update(preds, target)
    return metric.compute()


def against_torchmetrics() -> None:
    overconfident, target, truth = sample(10**6, torch.float32)
    inputs = {
        "calibrated": (truth, target),
        "overconfident": (overconfident, target),
        "rare outcome": sample(10**6, torch.float32, shift=-5)[:2],
    }
    calls = {
        "torchmetrics, 15 bins": binary_calibration_error,
        "the same, without input checks": partial(binary_calibration_error, validate_args=False),
        "exact proper error": F.proper_calibration_error,
        "the same, as a class": partial(through_class, bins=None),
        "proper error, 4,096 bins": partial(F.proper_calibration_error, bins=4096),
        "the same, as a class ": partial(through_class, bins=4096),
    }
    print(f"{'ms for a million float32 rows':32}" + "".join(f"{name:>15}" for name in inputs))
    # The calls take turns, so that a slow spell of the machine falls on all of them alike.
    rounds = [
        [[seconds(partial(call, *pair), 1) for pair in inputs.values()] for call in calls.values()]
        for _ in range(21)
    ]
    for name, times in zip(calls, torch.tensor(rounds).median(0).values, strict=True):
        print(f"{name:32}" + "".join(f"{1e3 * taken:15.1f}" for taken in times), flush=True)


def many_classes(rows: int = 25_600, classes: int = 1000, batch: int = 256) -> None:
    generator = torch.Generator().manual_seed(0)
    preds = (3 * torch.randn(rows, classes, generator=generator)).softmax(1)
    target = torch.multinomial(preds, 1, generator=generator)[:, 0]
    tests = torch.rand(rows, 8, generator=generator)
    table = ot.losses.CostTable(torch.rand(classes + 1, classes, generator=generator))
    M, task = ot.metrics, {"task": "multiclass"}
    metrics = {
        "top label": (M.TopLabelCalibrationError(), ()),
        "proper": (M.ProperCalibrationError(**task), ()),
        "proper, 256 bins": (M.ProperCalibrationError(bins=256, **task), ()),
        "multiaccuracy, 8 probes": (M.MultiaccuracyError(**task), (tests,)),
        "decision OI, 1,001 actions": (M.DecisionOIError(table, **task), ()),
    }
    print(f"\n{'1,000 classes':32}{'ms an update':>15}{'ms to compute':>15}{'MB of state':>15}")
    for name, (metric, extra) in metrics.items():
        batches = zip(*(whole.split(batch) for whole in (preds, target, *extra)), strict=True)
        update = statistics.mean(seconds(partial(metric.update, *one), 1) for one in batches)
        size, compute = sum(map(len, metric.parts)), seconds(metric.compute, 1)
        print(f"{name:32}{1e3 * update:15.1f}{1e3 * compute:15.0f}{size / 1e6:15.1f}", flush=True)


def growth() -> None:
    """In float64, so that every prediction is distinct."""
    calls = {
        "threshold": lambda p, y, h: F.threshold_calibration_error(p, y),
        "proper": lambda p, y, h: F.proper_calibration_error(p, y),
        "smooth": lambda p, y, h: F.smooth_calibration_error(p, y),
        "l1": lambda p, y, h: F.l1_calibration_error(p, y),
        "l-infinity": lambda p, y, h: F.linf_calibration_error(p, y),
        "U-calibration": lambda p, y, h: F.u_calibration_error(p, y),
        "calibration decision loss": lambda p, y, h: F.calibration_decision_loss(p, y),
        "weighted": lambda p, y, h: F.weighted_calibration_error(p, y, torch.cos),
        "multiaccuracy": F.multiaccuracy_error,
        "multiaccuracy, thresholds": partial(F.multiaccuracy_error, thresholds=True),
        "hypothesis OI": F.hypothesis_oi_error,
        "regret": F.omniprediction_regret,
        "audit": lambda p, y, h: ot.audit(p, y),
    }
    small, large = sample(10**6, torch.float64), sample(10**7, torch.float64)
    print(f"\n{'seconds for float64 rows':32}{'1,000,000':>15}{'10,000,000':>15}{'ratio':>15}")
    for name, call in calls.items():
        first, second = seconds(partial(call, *small), 3), seconds(partial(call, *large), 1)
        print(f"{name:32}{first:15.3f}{second:15.2f}{second / first:15.0f}", flush=True)


if __name__ == "__main__":
    against_torchmetrics()
    many_classes()
    growth()
