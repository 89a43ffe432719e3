"""Reading the task, and the probabilities, outcomes and actions of several classes or labels."""

from typing import get_args

import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch.typing import ArrayLike, Task

# Wide enough for a softmax that was taken in bfloat16.
_SUM_TOLERANCE = 0.01


def check_task(task: Task) -> Task:
    if task not in get_args(Task):
        raise ValueError(f"task must be one of {list(get_args(Task))}, not {task!r}")
    return task


def as_outputs(values: ArrayLike, name: str, task: Task) -> Tensor:
    """An (N, k) tensor, with a column for each class or label."""
    matrix = checks.convert(values, name)
    fewest, column = (2, "class") if task == "multiclass" else (1, "label")
    if matrix.ndim != 2 or matrix.shape[1] < fewest:
        raise ValueError(
            f"with task={task!r}, {name} must have shape (N, k), a column for each {column}, "
            f"not {tuple(matrix.shape)}"
        )
    return matrix


def as_distributions(values: ArrayLike, name: str, advice: str = "") -> Tensor:
    """(N, k) probabilities, of which each row sums to 1."""
    probs = checks.as_floats(as_outputs(values, name, "multiclass"))
    sums = checks.within(probs, name, 0, 1, advice).detach().sum(1)
    if (wrong := (sums - 1).abs() > _SUM_TOLERANCE).any():
        found = checks.first_where(sums, wrong)
        raise ValueError(f"each row of {name} must sum to 1, but found a sum of {found}{advice}")
    return probs


def as_indices(values: Tensor, name: str, count: int | None) -> Tensor:
    """Whole numbers from 0 to `count` − 1, or from 0 upwards, as int64."""
    indices = values.long()
    wrong = (indices != values) | (indices < 0)
    if count is not None:
        wrong |= indices >= count
    if wrong.any():
        allowed = "from 0" if count is None else f"0 to {count - 1}"
        found = checks.first_where(values, wrong)
        raise ValueError(f"{name} must be the integers {allowed}, but found {found}")
    return indices


def class_column(values: ArrayLike, name: str) -> Tensor:
    """One number for each row, as (N,)."""
    column = checks.convert(values, name)
    if column.shape[1:] not in ((), (1,)):
        raise ValueError(
            f"with task='multiclass', {name} must have shape (N,), one number for each row, not "
            f"{tuple(column.shape)}; if its rows are one-hot, take argmax(1)"
        )
    return column.reshape(-1)


def as_label_matrix(values: ArrayLike, shape: torch.Size) -> Tensor:
    """Outcomes as booleans, in the (N, k) shape of the predictions."""
    matrix = checks.convert(values, "target").detach()
    if matrix.shape != shape:
        raise ValueError(
            f"with task='multilabel', target must have shape {tuple(shape)}, a 0 or 1 for each "
            f"row and label, not {tuple(matrix.shape)}"
        )
    if (wrong := (matrix != 0) & (matrix != 1)).any():
        found = checks.first_where(matrix, wrong)
        raise ValueError(f"target must hold only the labels 0 and 1, but found {found}")
    return matrix.bool()
