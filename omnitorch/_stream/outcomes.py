"""Reading an update's predictions, outcomes and weights, quickly enough for single rows."""

from typing import NamedTuple

import numpy as np
import torch

from omnitorch._core import checks
from omnitorch._data import TASK_ADVICE, TargetReader
from omnitorch.typing import ArrayLike

_LARGEST_WEIGHT = 1e20


class Outcomes(NamedTuple):
    preds: np.ndarray  # float32
    labels: np.ndarray  # boolean
    masses: np.ndarray | None  # float64, if the rows have weights


def read_outcomes(preds: ArrayLike, target: ArrayLike, weights: ArrayLike | None) -> Outcomes:
    draws = _column(preds, "preds")
    try:
        outcomes = _column(target, "target")
    except ValueError as error:
        raise ValueError(f"{error}; {TASK_ADVICE}") from None
    labels = outcomes.astype(bool)
    # The shared checks word the refusals. Called on every round, they would take a tenth of it.
    if np.count_nonzero((draws >= 0) & (draws <= 1)) < len(draws):
        checks.within(torch.from_numpy(draws), "preds", 0, 1)
    if np.count_nonzero(outcomes != labels):
        TargetReader()(outcomes)
    masses = None
    if weights is not None:
        checked = checks.within(checks.as_weights(weights), "weights", 0, _LARGEST_WEIGHT)
        masses = checked.cpu().numpy().astype(np.float64)
    return Outcomes(draws.astype(np.float32), labels, masses)


def _column(values: ArrayLike, name: str) -> np.ndarray:
    tensor = checks.convert(values, name)
    tensor = tensor if tensor.ndim == 1 else checks.flatten(tensor, name)
    return (tensor.float() if tensor.dtype is torch.bfloat16 else tensor).numpy(force=True)
