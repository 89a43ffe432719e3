"""Whether the items of a dataset or an iterable are rows or batches."""

import math
from typing import Any

import numpy as np

from omnitorch._core import checks
from omnitorch._data.inputs import as_inputs
from omnitorch._data.layouts import leaves_of, parts_of
from omnitorch.typing import Task


def is_row(raw: Any, task: Task) -> bool:
    """Whether an iterable's item is one row, rather than a batch."""
    parts = parts_of(raw)
    x, target = parts["x"], parts["target"]
    shape = _shape(target)
    if task == "multilabel":
        return len(shape) <= 1
    if len(shape) != 1:
        return not shape
    if shape != (1,):
        if task == "binary" or not _is_one_hot(target):
            return False
        if isinstance(x, str) or checks.convert(target, "target").is_floating_point():
            return True
    # A label of shape (1,), or a one-hot one, is a batch only if the inputs have that first axis.
    leaves = leaves_of(as_inputs(x), "x").values()
    return any(_length(leaf) != shape[0] or getattr(leaf, "ndim", 0) == 1 for leaf in leaves)


def is_batch(raw: Any, task: Task) -> bool:
    """Whether a dataset's item holds several rows."""
    return math.prod(_shape(parts_of(raw)["target"])) > 1 and not is_row(raw, task)


def _shape(target: Any) -> tuple[int, ...]:
    if isinstance(target, list | tuple):
        return (len(target), *(_shape(target[0]) if target else ()))
    return tuple(target.shape if hasattr(target, "shape") else np.shape(target))


def _is_one_hot(target: Any) -> bool:
    try:
        values = checks.convert(target, "target")
    except ValueError:
        return False
    return bool(values.count_nonzero() == 1 and values.sum() == 1)


def _length(leaf: Any) -> int:
    return leaf.shape[0] if hasattr(leaf, "shape") else len(leaf)
