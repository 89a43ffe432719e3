"""A metric's value for each class or label against the rest, and their average.

A binary outcome is the case of one output. An output of which no entry counts has the value NaN.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Literal, get_args

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import to_device
from omnitorch._measures import extremes, suprema
from omnitorch._measures.competitors import no_scores
from omnitorch._measures.levels import Levels, check_bins, from_histogram, histograms, pools
from omnitorch._measures.plans import ByLevels, BySums, Competitors, Plan, Statistic
from omnitorch._measures.predictions import Predictions, checked_total
from omnitorch._measures.stacks import STACKABLE, binned_stack, sorted_stack
from omnitorch.typing import Task

Average = Literal["max", "macro"] | None
_WITHOUT_SORTING: dict[Statistic | None, Callable[[Predictions], float]] = {
    suprema.over_thresholds: extremes.threshold_error,
    suprema.over_proper_losses: extremes.proper_error,
}
_STACKED_ENTRIES = 2**16  # entries whose temporaries stay in the processor's cache
_FEW_LEVELS = 2**12  # with more, an output is quicker alone, where most levels are skipped


def check_average(average: Average) -> Average:
    if average is not None and average not in get_args(get_args(Average)[0]):
        raise ValueError(f"average must be 'max', 'macro' or None, not {average!r}")
    return average


def on_device(result: Tensor, device: torch.device) -> Tensor:
    """In float64, if the device has it."""
    return to_device(result.cpu().double(), device)


def averaged(values: np.ndarray, task: Task, average: Average, device: torch.device) -> Tensor:
    """The result, from each output's value."""
    if check_average(average) is not None or task == "binary":
        values = np.nanmean(values) if average == "macro" else np.nanmax(values)
    return on_device(torch.tensor(values), device)


def means(sums: Tensor, totals: Tensor) -> np.ndarray:
    """(M,) or (M, k) sums over rows, as (M, k) means."""
    checked_total(totals.max())
    return (sums.reshape(len(sums), -1) / totals).cpu().numpy()


def pools_of_rows(
    rows: Predictions, scores: Tensor, as_predictions: bool
) -> Iterator[Iterator[Levels] | None]:
    """Each output's `pools`, or None if it has no rows."""
    checked_total(rows.totals.max())
    for index, (one, total) in enumerate(zip(rows.outputs(), rows.totals.tolist(), strict=True)):
        own = scores[..., index] if scores.ndim == 3 else scores
        yield pools(one, own, as_predictions) if total else None


def pools_of_bins(sums: np.ndarray) -> Iterator[Iterator[Levels] | None]:
    """`pools_of_rows`, from `histograms`."""
    for own in sums.reshape(-1, *sums.shape[-3:]):
        yield map(from_histogram, own) if own[0, 1].any() else None


def _each(
    value: Callable[[Iterator[Levels]], float], outputs: Iterable[Iterator[Levels] | None]
) -> np.ndarray:
    return np.array([np.nan if pooled is None else value(pooled) for pooled in outputs])


def _stacked(plan: ByLevels, stacks: Iterable[Levels], totals: np.ndarray) -> np.ndarray:
    assert plan.statistic is not None
    sums = np.concatenate([plan.statistic(stack) for stack in stacks])
    return sums / np.where(totals > 0, totals, np.nan)


def values_of_bins(plan: ByLevels, sums: np.ndarray) -> np.ndarray:
    """Each output's value, from `histograms`."""
    if sums.ndim == 3 or plan.statistic not in STACKABLE or sums.shape[-1] > _FEW_LEVELS:
        return _each(plan.value, pools_of_bins(sums))
    step = _STACKED_ENTRIES // sums.shape[-1]
    stacks = (binned_stack(sums[start : start + step, 0]) for start in range(0, len(sums), step))
    return _stacked(plan, stacks, sums[:, 0, 1].sum(-1))


def values_of_rows(
    plan: Plan, rows: Predictions, scores: Competitors, bins: int | None = None
) -> np.ndarray:
    """Each output's value."""
    check_bins(bins)
    checked_total(rows.totals.max())
    if isinstance(plan, BySums):
        return means(plan.sums(rows, scores), plan.totals(rows)).max(0)
    assert isinstance(scores, Tensor)
    if bins is not None:
        blocks = rows.blocks(max(1, _STACKED_ENTRIES // bins))
        found = (histograms(block, scores, plan.as_predictions, bins) for block in blocks)
        return np.concatenate([values_of_bins(plan, sums) for sums in found])
    if plan.statistic in STACKABLE and rows.task != "binary" and len(rows) <= _FEW_LEVELS:
        stacks = map(sorted_stack, rows.blocks(_STACKED_ENTRIES // len(rows)))
        return _stacked(plan, stacks, rows.totals.cpu().numpy())
    if plan.statistic in _WITHOUT_SORTING and len(rows) >= extremes.MANY_ROWS:
        shortcut = _WITHOUT_SORTING[plan.statistic]
        counted = zip(rows.outputs(), rows.totals.tolist(), strict=True)
        return np.array([shortcut(one) if total else np.nan for one, total in counted])
    return _each(plan.value, pools_of_rows(rows, scores, plan.as_predictions))


def measure(
    plan: Plan,
    rows: Predictions,
    average: Average = "max",
    *,
    scores: Competitors | None = None,
    bins: int | None = None,
) -> Tensor:
    """A metric's result on one batch."""
    values = values_of_rows(plan, rows, no_scores(rows) if scores is None else scores, bins)
    return averaged(values, rows.task, average, rows.preds.device)
