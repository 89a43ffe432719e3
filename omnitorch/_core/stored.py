"""Modules that turn into plain data and back, so that saving them needs no pickle."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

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
    """

    _classes: ClassVar[dict[str, type["Stored"]]] = {}
    _tag: ClassVar[str]

    def __init_subclass__(cls, *, tag: str | None = None) -> None:
        if tag is not None:
            cls._tag = tag
            Stored._classes[tag] = cls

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

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def without_cast(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            return changed if changed.dtype == tensor.dtype else tensor.to(changed.device)

        return super()._apply(without_cast, recurse)


def pack(value: Any) -> Any:
    """A copy made of dicts, lists, numbers, strings and CPU tensors alone."""
    if isinstance(value, Stored):
        return {_TAG: value._tag, **pack(value._state())}
    if isinstance(value, Tensor):
        return value.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
    if isinstance(value, Mapping):
        return {key: pack(item) for key, item in value.items()}
    if isinstance(value, list | tuple | nn.ModuleList | nn.ParameterList):
        return [pack(item) for item in value]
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


class Columns(Stored, tag="columns"):
    """``x[:, start:stop]``: a model, features or groups that travel in the predictor's file."""

    start: int
    stop: int

    def __init__(self, start: int, stop: int) -> None:
        super().__init__(start=start, stop=stop)

    def forward(self, x: Tensor) -> Tensor:
        return x[:, self.start : self.stop]
