"""Calling a user's model on a batch of any layout, without changing either."""

import functools
import inspect
import itertools
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from omnitorch._core import checks
from omnitorch._data import map_tensors

_CERTAIN = 20.0
"""The logit that stands for a probability of 1, and whose negation stands for 0."""


def call(function: Callable[..., Any], x: Any) -> Any:
    """Call on a batch: a dict as keywords and a tuple as arguments, if the function takes those."""
    x = map_tensors(torch.clone, x)  # the function may work in place
    if isinstance(module := owner(function), nn.Module):
        x = _suited_to(module, x)
    if not isinstance(x, Mapping | tuple):
        return function(x)
    try:
        signature = inspect.signature(getattr(function, "forward", function))
        if isinstance(x, tuple):
            bound = signature.bind(*x)
        else:
            named = {key: value for key, value in x.items() if key in signature.parameters}
            takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
            bound = signature.bind(**(x if takes_any else named))
    except (TypeError, ValueError):
        # A layer from torch itself takes a tensor, whatever the batch calls it.
        plain = type(function).__module__.startswith("torch.nn.")
        return function(*x.values() if plain and isinstance(x, Mapping) and len(x) == 1 else [x])
    return function(*bound.args, **bound.kwargs)


def _suited_to(module: nn.Module, x: Any) -> Any:
    """The batch on the module's device, with its floats in the type of the module's parameters."""
    first = next(itertools.chain(module.parameters(), module.buffers()), None)
    if first is None:
        return x
    cast = isinstance(first, nn.Parameter) and first.is_floating_point()
    return map_tensors(
        lambda t: t.to(first.device, first.dtype if cast and t.is_floating_point() else None), x
    )


def owner(function: Any) -> Any:
    """The object of a bound method, else the function itself."""
    return function.__self__ if inspect.ismethod(function) else function


def _modules_behind(function: Any) -> list[nn.Module]:
    """The modules that a callable is, belongs to, or names directly, as a lambda does."""
    found = [owner(function)]
    if isinstance(function, functools.partial):
        found = [owner(function.func), *function.args, *function.keywords.values()]
    elif inspect.isfunction(function):
        found = [function.__globals__.get(name) for name in function.__code__.co_names]
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable that has no value yet
                found.append(owner(cell.cell_contents))
    return [item for item in found if isinstance(item, nn.Module)]


_lock = threading.Lock()
_borrowers: Counter[int] = Counter()
"""For the id of each layer that is out of training mode on loan, how many calls are using it."""


@contextmanager
def evaluating(*functions: Any) -> Iterator[None]:
    """Evaluation mode until the last call that uses a layer ends. It then gets its mode back."""
    layers = [layer for f in functions for m in _modules_behind(f) for layer in m.modules()]
    with _lock:
        layers = [layer for layer in layers if layer.training or id(layer) in _borrowers]
        _borrowers.update(map(id, layers))
        for layer in layers:
            layer.training = False
    try:
        yield
    finally:
        with _lock:
            for layer in layers:
                _borrowers[id(layer)] -= 1
                if not _borrowers[id(layer)]:
                    del _borrowers[id(layer)]
                    layer.training = True


@contextmanager
def evaluating_in_graph(*functions: Any) -> Iterator[None]:
    """`evaluating` for a graph compiler, which can follow neither locks nor closures."""
    modules = [f for f in functions if isinstance(f, nn.Module)]
    layers = [layer for module in modules for layer in module.modules() if layer.training]
    for layer in layers:
        layer.training = False
    yield
    for layer in layers:
        layer.training = True


def call_with_embedding(model: nn.Module, layer: str, x: Any) -> tuple[Any, Tensor]:
    """The model's output and, from the same pass, a submodule's as one vector for each row."""
    seen, thread = [], threading.get_ident()

    def keep(_module: nn.Module, _inputs: Any, output: Any) -> None:
        if threading.get_ident() == thread:
            while not isinstance(output, Tensor):
                output = next(iter(output.values() if isinstance(output, Mapping) else output))
            seen.append(output.clone())  # the next layer may work in place

    with model.get_submodule(layer).register_forward_hook(keep):
        output = call(model, x)
    if not seen:
        raise ValueError(f"features={layer!r} names a submodule that the model did not run")
    embedding = seen[-1]
    kinds = [type(part).__name__ for part in model.get_submodule(layer).modules()]
    along_time = any(kind.endswith("1d") for kind in kinds) and "Linear" not in kinds
    if embedding.ndim > 3 or (embedding.ndim == 3 and (along_time or embedding.shape[2] == 1)):
        # (N, channels, ...): the mean over the positions
        return output, embedding.float().flatten(2).mean(2)
    if embedding.ndim < 3:
        return output, embedding
    mask = x.get("attention_mask") if isinstance(x, Mapping) else None
    if mask is None:  # (N, tokens, width): the mean over the tokens
        return output, embedding.float().mean(1)
    mask = mask.to(embedding.device, torch.float32)[..., None]
    return output, (embedding * mask).sum(1) / mask.sum(1).clamp(min=1)


def as_logits(output: Any, kind: str, name: str, *, check: bool) -> Tensor:
    """(N,) finite float32 logits of outcome 1, from (N,), (N, 1) or (N, 2) of the given kind."""
    if isinstance(output, Mapping) and "logits" in output:
        output = output["logits"]
    values = checks.as_floats(checks.convert(getattr(output, "logits", output), name))
    if values.ndim > 2 or (values.ndim == 2 and values.shape[1] not in (1, 2)):
        raise ValueError(
            f"{name} must have shape (N,), (N, 1) or (N, 2), as a binary model's has, "
            f"not {tuple(values.shape)}"
        )
    if check and kind == "probs":
        checks.within(values, name, 0, 1, '; if these are logits, pass output="logits"')
    elif check:
        checks.extent(values, name)
    if values.ndim == 2 and values.shape[1] == 2:
        no, yes = values.unbind(1)
    else:
        yes = values.reshape(-1)
        no = 1 - yes if kind == "probs" else torch.zeros_like(yes)
    if kind == "probs":
        return (yes.log() - no.log()).nan_to_num(0.0).clamp(-_CERTAIN, _CERTAIN).float()
    return (yes - no).nan_to_num(0.0, _CERTAIN, -_CERTAIN).clamp(-1e6, 1e6).float()
