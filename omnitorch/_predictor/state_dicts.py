"""A predictor's part of a ``state_dict``, which can restore only that same predictor.

Its tensors are not its whole state, and their number and shapes depend on the fit.
"""

from collections.abc import Iterator, Mapping
from dataclasses import is_dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from omnitorch._core import Stored, digest
from omnitorch._predictor.adapter import ModelAdapter
from omnitorch._predictor.fingerprints import IDENTITY_KEY


def identity(adapter: ModelAdapter, head: Stored) -> Tensor:
    """A digest of what was learnt, as a tensor, which is all that some users of a state take."""
    settled = adapter.settled and replace(adapter.settled, probe=None)  # which each save renews
    learnt = [settled, adapter.output, adapter.tails, adapter.classes, adapter.frames, head]
    parts = [digest([own]) if isinstance(own, Tensor) else own for own in _leaves(learnt)]
    return torch.tensor(list(bytes.fromhex(digest([], repr(parts)))), dtype=torch.uint8)


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, Stored):
        value = value._pickled()
    elif isinstance(value, nn.Module):
        value = value.state_dict()
    if isinstance(value, Mapping | list | tuple):
        for part in value.items() if isinstance(value, Mapping) else value:
            yield from _leaves(part)
    elif isinstance(value, Tensor | str | int | float | None):
        yield value
    else:  # a dataclass by its fields, and the user's code by its kind
        yield from _leaves(vars(value)) if is_dataclass(value) else [type(value).__name__]


def check_identity(state: dict[str, Any], prefix: str, adapter: ModelAdapter, head: Stored) -> None:
    """Take the digest out of a state that is being loaded, and refuse another predictor's."""
    saved, start = state.pop(prefix + IDENTITY_KEY, None), f"{prefix}head."
    if saved is not None:
        same = _same(saved, identity(adapter, head))
    else:  # version 0.1 wrote no digest, and a partial state may leave the predictor out
        own = head.state_dict(prefix=start)
        theirs = {key: value for key, value in state.items() if key.startswith(start)}
        same = all(key in own and _same(value, own[key]) for key, value in theirs.items())
    if not same:
        raise RuntimeError(
            f"the state_dict holds another predictor{f' under {prefix[:-1]!r}' * bool(prefix)}, "
            "which its tensors alone cannot restore: write that one with predictor.save(path), "
            "and put ot.load(path) in this one's place before loading the rest"
        )


def _same(first: Tensor, second: Tensor) -> bool:
    return digest([first.cpu().to(second.dtype)]) == digest([second])
