"""A digest of what an estimator has learnt, the same after pickling and in any process.

A pickle's bytes would not do: they vary with shared references, padding, handles and counters.
"""

import hashlib
import logging
from collections.abc import Callable, Iterator, Mapping
from types import BuiltinFunctionType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

from omnitorch._core import GENERATORS

_CODE = (type, FunctionType, BuiltinFunctionType, MethodType, ModuleType)
_IGNORED = (*_CODE, *GENERATORS, logging.Logger, bytes, bytearray, type(None))
_RUNNING_OPTIONS = {"n_jobs", "verbose", "copy", "copy_X", "memory", "warm_start", "random_state"}
"""Settings that may change for serving, since no prediction depends on them."""


def state_digest(estimator: Any, of_weights: Callable[[Any], str | None]) -> str:
    """Of its arrays, floats and settings. ``of_weights`` digests a torch module or a tensor."""
    leaves: set[bytes] = set()
    seen: dict[int, Any] = {}
    stack: list[tuple[Any, Any]] = [("", estimator)]
    while stack:
        name, item = stack.pop()
        if isinstance(item, nn.Module | Tensor):
            item = np.array(of_weights(item) or "")
        if isinstance(item, float | np.floating | np.ndarray) and not _holds_objects(item):
            leaves.add(_leaf(name, np.asarray(item)))
        elif not isinstance(item, (*_IGNORED, int, str, np.generic)) and id(item) not in seen:
            seen[id(item)] = item  # kept alive, so that no id is used twice
            stack.extend(_parts(item))
    return hashlib.sha256(b"".join(sorted(leaves))).hexdigest()


def _holds_objects(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.dtype.hasobject


def _leaf(name: Any, array: np.ndarray) -> bytes:
    total = hashlib.sha256(f"{name if isinstance(name, str | int) else ''}{array.shape}".encode())
    for part in [array[field] for field in array.dtype.names or ()] or [array]:  # not the padding
        total.update(part.tobytes())
    return total.digest()


def _parts(item: Any) -> Iterator[tuple[Any, Any]]:
    """Named parts. Whole numbers and text count only in arrays and settings, unlike counters."""
    if (trees := _boosted_trees(item)) is not None:
        yield "trees", np.frombuffer(trees, np.uint8)
    elif isinstance(item, Mapping):
        yield from item.items()
    elif isinstance(item, list | tuple):
        yield from enumerate(item)
    elif isinstance(item, np.ndarray):
        yield from ((i, np.array(v) if isinstance(v, str) else v) for i, v in enumerate(item.flat))
    elif hasattr(item, "to_numpy"):
        yield "values", item.to_numpy()
    elif hasattr(item, "best_estimator_"):  # a search, whose other results include its timings
        yield "best", item.best_estimator_
    elif not isinstance(item, set | frozenset):
        try:
            yield "state", item.__getstate__()
        except TypeError:  # it cannot be pickled
            yield "state", getattr(item, "__dict__", None)
        if type(item).__module__.startswith("sklearn.") and hasattr(item, "get_params"):
            for name, value in item.get_params(deep=False).items():
                if isinstance(value, int | str) and name not in _RUNNING_OPTIONS:
                    yield name, np.array(str(value))


def _boosted_trees(item: Any) -> bytes | None:
    """The trees of the libraries that keep them behind a handle."""
    libraries = {base.__module__.partition(".")[0] for base in type(item).__mro__}
    if "lightgbm" in libraries and hasattr(booster := getattr(item, "booster_", item), "num_trees"):
        return (
            booster.model_to_string().partition("Tree=0")[2].partition("end of trees")[0].encode()
        )
    if "xgboost" in libraries and hasattr(item, "get_booster"):
        item = item.get_booster()
    if "xgboost" in libraries and hasattr(item, "get_dump"):
        return "".join(item.get_dump()).encode()
    if "catboost" in libraries and hasattr(item, "get_leaf_values"):
        return item.get_leaf_values().tobytes()
    return None
