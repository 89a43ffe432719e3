"""Calling a user's model on a batch of any layout, without changing either."""

import inspect
import itertools
import threading
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from omnitorch._core import checks
from omnitorch._data import map_tensors
from omnitorch._predictor.estimators import call_estimator, owner, takes_frames


def call(function: Callable[..., Any], x: Any) -> Any:
    """Call on a batch: a dict as keywords and a tuple as arguments, if the function takes those."""
    if takes_frames(function):
        return call_estimator(function, x)
    x = map_tensors(torch.clone, x)  # the function may work in place
    if isinstance(module := owner(function), nn.Module):
        x = _suited_to(module, checks.convert(x, "x") if checks.is_sparse(x) else x)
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
