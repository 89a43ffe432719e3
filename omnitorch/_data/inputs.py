"""A model's inputs: a tensor, or tuples and dicts of them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from omnitorch._core import checks


def as_inputs(x: Any) -> Any:
    """Arrays, data frames and lists of numbers become tensors; the rest is the model's business."""
    if isinstance(x, Mapping) and list(x) == ["x"]:
        return as_inputs(x["x"])
    if isinstance(x, Mapping):
        return {key: as_inputs(value) for key, value in x.items()}
    if isinstance(x, list | tuple):
        leaf = x
        while isinstance(leaf, list | tuple) and leaf:
            leaf = leaf[0]
        if isinstance(leaf, int | float | np.number):
            return checks.convert(x, "x")
        return x if isinstance(leaf, str) else tuple(as_inputs(part) for part in x)
    if isinstance(x, Tensor) or not hasattr(x, "__array__"):
        return x
    try:
        return checks.convert(x, "x")
    except ValueError:
        return x


def tensors_in(x: Any) -> list[Tensor]:
    if isinstance(x, Mapping):
        x = [x[key] for key in sorted(x)]
    if isinstance(x, list | tuple):
        return [tensor for part in x for tensor in tensors_in(part)]
    return [x] if isinstance(x, Tensor) else []


def map_tensors(change: Callable[[Tensor], Tensor], x: Any) -> Any:
    if isinstance(x, Mapping):
        return {key: map_tensors(change, value) for key, value in x.items()}
    if isinstance(x, tuple):
        return tuple(map_tensors(change, part) for part in x)
    return change(x) if isinstance(x, Tensor) else x
