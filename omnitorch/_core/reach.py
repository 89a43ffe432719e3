"""Finding the modules, tensors and generators that a user's callable can reach, without running it.

The search follows what the user's code names: its globals, its closures and the attributes that it
reads. A library's code is not read, so all the attributes of a library's objects are followed.
"""

import functools
import random
import sys
import sysconfig
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from types import BuiltinFunctionType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
_LEAVES = (int, float, str, bytes, type(None), np.ndarray, np.generic, BuiltinFunctionType)
_CONTAINERS = (list, tuple, dict)
_LIBRARY_FOLDERS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_MOST_OBJECTS = 200
"""The search runs at every call, since a name may be bound anew, so it has to stay short."""
_MOST_ITEMS = 64
"""A longer container is taken for data, unless it starts with a module."""


class Reach(NamedTuple):
    modules: list[nn.Module]
    generators: list[Any]
    tensors: list[Tensor]


def reach_of(function: Any) -> Reach:
    if isinstance(function, nn.Module):
        return Reach([function], [], [])
    found = Reach([], [], [])
    seen: dict[tuple[int, int], Any] = {}
    queue: deque[tuple[Any, tuple[str, ...]]] = deque([(function, ("predict_proba",))])
    while queue and len(seen) < _MOST_OBJECTS:
        item, names = queue.popleft()
        key = id(item), 0 if type(item) is FunctionType else id(names)
        if key in seen:
            continue
        seen[key] = item, names  # kept alive, so that no id is used twice
        kind = type(item)  # isinstance would run a proxy's own code
        if issubclass(kind, nn.Module):
            found.modules.append(item)
        elif issubclass(kind, GENERATORS):
            found.generators.append(item)
        else:
            parts, names = _parts(item, names)
            for part in parts:
                if issubclass(type(part), Tensor):
                    found.tensors.append(part)
                elif not issubclass(type(part), _LEAVES):
                    queue.append((part, names))
    return found


def _parts(item: Any, names: tuple[str, ...]) -> tuple[Iterable[Any], tuple[str, ...]]:
    """What an item leads to, given the names in the code that uses it, and the names for those."""
    kind = type(item)
    if kind is FunctionType:
        return _function_parts(item), _names_in(item.__code__)
    if kind is MethodType:
        code = getattr(_undecorated(item.__func__), "__code__", None)
        return [item.__self__, item.__func__], names if code is None else _names_in(code)
    if issubclass(kind, functools.partial):
        code = getattr(_undecorated(item.func), "__code__", None)
        parts = [item.func, *item.args, *item.keywords.values()]
        return parts, names if code is None else _names_in(code)
    if issubclass(kind, _CONTAINERS):
        values = item.values() if issubclass(kind, dict) else item
        is_data = len(item) > _MOST_ITEMS and not isinstance(next(iter(values)), nn.Module)
        return () if is_data else tuple(values), names
    if issubclass(kind, ModuleType | type):
        home = item.__module__ if issubclass(kind, type) else vars(item).get("__name__")
        return () if _is_library(home) else [vars(item).get(name) for name in names], names
    return _object_parts(item, names)


def _function_parts(function: FunctionType) -> list[Any]:
    parts = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    parts += vars(function).values()
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            parts.append(cell.cell_contents)
    named = [function.__globals__.get(name) for name in _names_in(function.__code__)]
    if _is_library(function.__globals__.get("__name__")):
        named = [item for item in named if issubclass(type(item), nn.Module)]
    return parts + named


def _object_parts(item: Any, names: tuple[str, ...]) -> tuple[list[Any], tuple[str, ...]]:
    kind = type(item)
    try:
        attributes = object.__getattribute__(item, "__dict__")
    except AttributeError:
        attributes = {}
    if _is_library(kind.__module__):
        return list(attributes.values()), names
    parts = [attributes.get(name) for name in names]
    for name in (*names, "__call__"):
        member = next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), None)
        member = member.fget if type(member) is property else member
        if type(member) is FunctionType:
            member = MethodType(member, item)
        elif type(member).__name__ == "member_descriptor":  # a slot
            member = getattr(item, name, None)
        parts.append(getattr(member, "__func__", None) if type(member) is staticmethod else member)
    return parts, names


def _undecorated(function: Any) -> Any:
    while type(function) is FunctionType and "__wrapped__" in vars(function):
        function = function.__wrapped__  # type: ignore[attr-defined]
    return function


@functools.lru_cache(maxsize=4096)
def _names_in(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that code reads, with those of the functions inside it."""
    inner = (_names_in(const) for const in code.co_consts if isinstance(const, CodeType))
    return tuple(dict.fromkeys(sum(inner, code.co_names)))


@functools.lru_cache(maxsize=4096)
def _is_library(module: str | None) -> bool:
    if (module or "").partition(".")[0] in sys.stdlib_module_names:
        return True
    path = getattr(sys.modules.get(module or ""), "__file__", None)
    return str(path).startswith(_LIBRARY_FOLDERS)
