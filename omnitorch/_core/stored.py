"""Modules that turn into plain data and back, so that saving them needs no pickle."""

import copy
import inspect
from collections.abc import Callable, Mapping
from multiprocessing.reduction import ForkingPickler
from typing import Any, ClassVar, Self, SupportsIndex

import torch
from torch import Tensor, nn

import omnitorch

FORMAT_VERSION = 2
"""Of the tags and fields, in a file and in a pickle. Each version only adds to the one before."""
READABLE_VERSIONS = range(1, FORMAT_VERSION + 1)
_TAG = "_type"


def tracing() -> bool:
    """Whether a graph is being recorded for export, when no check may read a tensor's values."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


class Stored(nn.Module):
    """A module whose constructor's arguments are its whole state.

    A subclass names itself with ``tag=`` and keeps each argument as an attribute of the same name.
    The tag and the argument names are part of the file format: never rename them.

    A cast such as ``.half()`` leaves its tensors alone, since grids and cut points do not survive
    rounding. A move to another device applies as usual.

    A pickle holds the tag and the state too, not the class, which may move to another module.
    """

    _classes: ClassVar[dict[str, type["Stored"]]] = {}
    _tag: ClassVar[str]

    def __init_subclass__(cls, *, tag: str | None = None) -> None:
        if tag is not None:
            cls._tag = tag
            Stored._classes[tag] = cls
            # A spawned process maps the tensors' memory after the pickling has ended, by when any
            # that `_state` made would be gone. It runs this same code, so the class can be named.
            ForkingPickler.register(cls, lambda module: object.__reduce_ex__(module, 2))

    def __init__(self, **fields: Any) -> None:
        super().__init__()
        for name, value in fields.items():
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                self.register_buffer(name, value)
            elif isinstance(value, list) and value and isinstance(value[0], nn.Module):
                setattr(self, name, nn.ModuleList(value))
            else:
                setattr(self, name, value)

    def _state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        """Rebuild from `_state`. ``supplied`` holds the user's code, which is never stored."""
        return cls(**state)

    def _pickled(self) -> dict[str, Any]:
        """`_state` with the user's code, which a pickle holds. Tensors stay on their devices."""
        return _map_leaves(lambda leaf: leaf, self._state())

    @classmethod
    def _unpickled(cls, state: dict[str, Any]) -> Self:
        return cls._restore(state, {})

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if "_tag" not in vars(type(self)):  # such as a user's subclass
            return super().__reduce_ex__(protocol)
        return omnitorch._unpickle, (FORMAT_VERSION, self._tag, self._pickled())

    # Without these two, copies would go through `__reduce_ex__` and keep only the stored state.
    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__setstate__(self.__getstate__())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def without_cast(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            return changed if changed.dtype == tensor.dtype else tensor.to(changed.device)

        return super()._apply(without_cast, recurse)


def _map_leaves(change: Callable[[Any], Any], value: Any) -> Any:
    """Any nesting of mappings and sequences as dicts and lists."""
    if isinstance(value, Mapping):
        return {key: _map_leaves(change, item) for key, item in value.items()}
    if isinstance(value, list | tuple | nn.ModuleList | nn.ParameterList):
        return [_map_leaves(change, item) for item in value]
    return change(value)


def pack(value: Any) -> Any:
    """A copy made of dicts, lists, numbers, strings and CPU tensors alone."""
    return _map_leaves(_pack_leaf, value)


def _pack_leaf(value: Any) -> Any:
    if isinstance(value, Stored):
        return {_TAG: value._tag, **pack(value._state())}
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError(f"cannot store a {type(value).__name__}")


def unpack(value: Any, supplied: Mapping[str, Any] | None = None) -> Any:
    """The inverse of `pack`. It builds only the classes of this package that have a tag."""
    if isinstance(value, list):
        return [unpack(item, supplied) for item in value]
    if not isinstance(value, dict):
        return value
    state = {key: unpack(item, supplied) for key, item in value.items() if key != _TAG}
    if _TAG not in value:
        return state
    return Stored._classes[value[_TAG]]._restore(state, supplied or {})


def unpickle(version: int, tag: str, state: dict[str, Any]) -> Stored:
    if version not in READABLE_VERSIONS:
        raise ValueError(
            f"cannot unpickle the predictor: it has format version {version!r}, and this release "
            f"reads up to version {FORMAT_VERSION}; a newer pickle needs a newer omnitorch"
        )
    return Stored._classes[tag]._unpickled(state)


class Columns(Stored, tag="columns"):
    """``x[:, start:stop]``: a model, features or groups that travel in the predictor's file."""

    start: int
    stop: int

    def __init__(self, start: int, stop: int) -> None:
        super().__init__(start=start, stop=stop)

    def forward(self, x: Tensor) -> Tensor:
        return x[:, self.start : self.stop]
