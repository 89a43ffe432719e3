"""Calling a user's model on a batch of any layout, without changing either."""

import inspect
import threading
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from omnitorch._core import checks, eagerly, first_tensor, original, tracing, where_it_runs
from omnitorch._data import devices_of, inputs_on, map_tensors
from omnitorch._predictor.estimators import call_estimator, owner, takes_frames


def call(function: Callable[..., Any], x: Any) -> Any:
    """Call on a batch: a dict as keywords and a tuple as arguments, if the function takes those."""
    if takes_frames(function):
        return call_estimator(function, x)
    if isinstance(module := owner(function), nn.Module):
        x = checks.convert(x, "x") if checks.is_sparse(x) else x
        if (first := first_tensor(module)) is not None:
            return _call(function, _suited_to(first, x))
    if tracing():
        return _call(function, x)

    def run(device: torch.device | None) -> Any:
        return _call(function, x if device is None else inputs_on(device, x))

    return where_it_runs(function, run, devices_of(x))


def _call(function: Callable[..., Any], x: Any) -> Any:
    x, inner = map_tensors(torch.clone, x), original(function)  # the function may work in place
    if not isinstance(x, Mapping | tuple):
        return function(x)
    try:
        signature = inspect.signature(getattr(inner, "forward", inner))
        if isinstance(x, tuple):
            bound = signature.bind(*x)
        else:
            named = {key: value for key, value in x.items() if key in signature.parameters}
            takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
            bound = signature.bind(**(x if takes_any else named))
    except (TypeError, ValueError):
        # A layer from torch itself takes a tensor, whatever the batch calls it.
        plain = type(inner).__module__.startswith("torch.nn.")
        return function(*x.values() if plain and isinstance(x, Mapping) and len(x) == 1 else [x])
    return function(*bound.args, **bound.kwargs)


def _suited_to(first: Tensor, x: Any) -> Any:
    """The batch on the device of a module's first tensor, with its floats in a parameter's type."""
    x = inputs_on(first.device, x)
    if not (isinstance(first, nn.Parameter) and first.is_floating_point()):
        return x
    return map_tensors(lambda t: t.to(first.dtype) if t.is_floating_point() else t, x)


def lacks_layer(model: Any, name: str) -> str | None:
    """Why ``features=name`` does not fit this model, compiled or not. None if it does."""
    named = model.named_modules() if isinstance(model, nn.Module) else ()
    names = list(dict.fromkeys(_plain_name(own) for own, _ in named))
    if _plain_name(name) in names:
        return None
    known = ", ".join(map(repr, names[1:][-12:])) or "none"
    return f"features={name!r} is no submodule; the last are: {known}"


def _plain_name(name: str) -> str:
    return ".".join(part for part in name.split(".") if part != "_orig_mod")


def _layer(model: nn.Module, name: str) -> nn.Module:
    for part in filter(None, _plain_name(name).split(".")):
        model = getattr(original(model), part)
    return original(model)


def call_with_embedding(model: nn.Module, layer: str, x: Any) -> tuple[Any, Tensor]:
    """The model's output and, from the same pass, a submodule's as one vector for each row."""
    seen, thread = [], threading.get_ident()

    def keep(_module: nn.Module, _inputs: Any, output: Any) -> None:
        if threading.get_ident() == thread:
            while not isinstance(output, Tensor):
                output = next(iter(output.values() if isinstance(output, Mapping) else output))
            seen.append(output.clone())  # the next layer may work in place

    named = _layer(model, layer)
    with named.register_forward_hook(keep):
        output = eagerly(model, lambda: call(model, x))
    if not seen:
        raise ValueError(f"features={layer!r} names a submodule that the model did not run")
    embedding = seen[-1]
    kinds = [type(part).__name__ for part in named.modules()]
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
