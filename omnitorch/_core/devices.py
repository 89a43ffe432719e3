"""What a device can hold, and which device a user's function needs its inputs on."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from omnitorch._core.reach import reach_of

CPU = torch.device("cpu")
_Result = TypeVar("_Result")
# Mixed devices, NumPy on a device's tensor, and a device's index into a tensor of the CPU.
_WRONG_DEVICE = (RuntimeError, TypeError, IndexError)


def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none. A device of another make is asked."""
    if device.type in ("cpu", "cuda", "mps"):
        return device.type != "mps"
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def can_hold(device: torch.device, tensors: Iterable[Tensor]) -> bool:
    """Whether the tensors can go to the device as they are."""
    return all(tensor.dtype != torch.float64 for tensor in tensors) or has_float64(device)


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Float64 becomes float32 where the device has no such type."""
    return (tensor if can_hold(device, [tensor]) else tensor.float()).to(device)


def first_tensor(module: nn.Module) -> Tensor | None:
    """The tensor whose device counts as the module's."""
    return next(itertools.chain(module.parameters(), module.buffers()), None)


def where_it_runs(
    function: Any, run: Callable[[torch.device | None], _Result], given: set[torch.device]
) -> _Result:
    """``run(None)``, or if that fails, ``run(device)`` for a device that the function may need.

    A function does not say where its weights are, and it may move its inputs itself. So it first
    gets them as they are, on the devices ``given``; then where the tensors and modules that it
    names are; then on the CPU. If all is on one device, there is only the first call.
    """
    try:
        return run(None)
    except _WRONG_DEVICE as error:
        reach = reach_of(function)
        tensors = [*map(first_tensor, reach.modules), *reach.tensors]
        homes = [tensor.device for tensor in tensors if tensor is not None and not tensor.is_meta]
        for device in dict.fromkeys([*homes, CPU]):
            if given - {device}:
                try:
                    return run(device)
                except _WRONG_DEVICE as other:
                    error.add_note(f"With its inputs on {device} it fails too: {other}")
        raise


def call_on_tensors(function: Callable[..., Any], *inputs: Tensor) -> Any:
    """A user's function on copies of the inputs. A tensor that it gives joins the first input."""

    def run(device: torch.device | None) -> Any:
        return function(*(to_device(own, device or own.device).clone() for own in inputs))

    if torch.compiler.is_compiling():
        return run(None)
    result = where_it_runs(function, run, {own.device for own in inputs})
    return to_device(result, inputs[0].device) if isinstance(result, Tensor) else result
