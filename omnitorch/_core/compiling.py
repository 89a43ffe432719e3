"""Code that torch.compile must leave alone, and modules that it has wrapped."""

import inspect
import sys
import threading
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import nn

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_stance_lock = threading.RLock()  # the stance is global, so threads could restore each other's


def uncompiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`torch.compiler.disable`, without the slow import of a compiler that nobody has used."""

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        run = torch.compiler.disable(function) if "torch._dynamo" in sys.modules else function
        return run(*args, **kwargs)

    return call


def original(model: Any) -> Any:
    """The module inside what `torch.compile` returned. Anything else stands for itself."""
    return model._modules.get("_orig_mod", model) if isinstance(model, nn.Module) else model


def is_compiled(layer: nn.Module) -> bool:
    """Whether a call runs something else than the ``forward`` of the layer's class."""
    forward = getattr(layer.forward, "__func__", None)
    replaced = forward is not inspect.getattr_static(type(layer), "forward")
    return replaced or getattr(layer, "_compiled_call_impl", None) is not None


def eagerly(model: nn.Module, run: Callable[[], _Result]) -> _Result:
    """Run the model's Python: its compiled graphs ignore hooks that were added after them."""
    outside = not torch.compiler.is_compiling() and "torch._dynamo" in sys.modules
    return _forced_eager(run) if outside and any(map(is_compiled, model.modules())) else run()


@uncompiled  # a compiled caller may not change the stance
def _forced_eager(run: Callable[[], _Result]) -> _Result:
    with _stance_lock, torch.compiler.set_stance("force_eager"):
        return run()
