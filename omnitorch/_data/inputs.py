"""A model's inputs: a tensor, or tuples and dicts of them."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import checks, to_device
from omnitorch._frames import EncodedFrame, Frame, is_frame


def as_inputs(x: Any) -> Any:
    """Arrays and lists of numbers become tensors, and tables a `Frame`. The rest is as it was."""
    if isinstance(x, Tensor | Frame | EncodedFrame):
        return x
    if is_frame(x):
        frame = Frame(x)
        # Names that repeat cannot be matched, but numbers can still go by position.
        return (
            plain if frame.repeats_names and isinstance(plain := frame.plain(), Tensor) else frame
        )
    if checks.is_sparse(x):
        return x.tocsr()  # the format whose rows can be cut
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
    if not hasattr(x, "__array__"):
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


def map_frames(change: Callable[[Frame, str], Any], x: Any, place: str = "x") -> Any:
    """``change`` gets each frame and its place among the inputs."""
    if isinstance(x, Mapping):
        return {key: map_frames(change, part, f"{place}[{key!r}]") for key, part in x.items()}
    if isinstance(x, tuple) and not (x and isinstance(x[0], str)):
        return tuple(map_frames(change, part, f"{place}[{i}]") for i, part in enumerate(x))
    return change(x, place) if isinstance(x, Frame) else x


def map_tensors(change: Callable[[Tensor], Tensor], x: Any) -> Any:
    if isinstance(x, Mapping):
        return {key: map_tensors(change, value) for key, value in x.items()}
    if isinstance(x, tuple):
        return tuple(map_tensors(change, part) for part in x)
    return change(x) if isinstance(x, Tensor) else x


def inputs_on(device: torch.device, x: Any) -> Any:
    """The tensors on a device, and any input that has its own ``to``, such as a graph."""
    if isinstance(x, Mapping):
        return {key: inputs_on(device, value) for key, value in x.items()}
    if isinstance(x, tuple):
        return tuple(inputs_on(device, part) for part in x)
    if isinstance(x, Tensor):
        return to_device(x, device)
    if not _moves_itself(x):
        return x
    moved = (twin := copy.copy(x)).to(device)  # it may work in place
    return twin if moved is None else moved


def devices_of(x: Any) -> set[torch.device]:
    """Where the inputs are. "meta" stands for the unknown place of one with its own ``to``."""
    if isinstance(x, Mapping | tuple):
        return set().union(*map(devices_of, x.values() if isinstance(x, Mapping) else x))
    if isinstance(x, Tensor):
        return {x.device}
    return {torch.device("meta")} if _moves_itself(x) else set()


def _moves_itself(x: Any) -> bool:
    return callable(getattr(type(x), "to", None))
