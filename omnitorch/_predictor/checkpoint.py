"""Reading the predictor out of a Trainer's checkpoint, which needs no Lightning."""

import os
import pickle
import zipfile
from collections.abc import Mapping
from typing import Any

import torch

from omnitorch._messages import listed
from omnitorch._predictor.file import restore

CHECKPOINT_VERSION = 2
_CALLBACK = "APCALCallback"


def callback_key(name: str | None) -> str:
    """Where a checkpoint has the state of the callback with this name."""
    return _CALLBACK if name is None else f"{_CALLBACK}[{name}]"


def checkpoint_version(state: Any) -> int:
    """The format of a module's or a callback's state, if this release reads it."""
    version = state.get("format_version") if isinstance(state, dict) else None
    if version is None:
        raise ValueError("cannot load the checkpoint: omnitorch did not write it")
    if version not in range(1, CHECKPOINT_VERSION + 1):
        raise ValueError(
            f"cannot load the checkpoint: it has format version {version!r}, and this release "
            f"reads up to {CHECKPOINT_VERSION}; a newer checkpoint needs a newer omnitorch"
        )
    return int(version)


def is_checkpoint(path: str | os.PathLike[str]) -> bool:
    """Whether it is an archive of ``torch.save``, as no predictor's file is."""
    return os.path.isfile(path) and zipfile.is_zipfile(path)


def read_checkpoint(
    path: str | os.PathLike[str], name: str | None, supplied: Mapping[str, Any]
) -> Any:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except pickle.UnpicklingError:
        raise ValueError(
            f"cannot load {path}: it is not a safetensors file but holds pickled objects, and "
            "ot.load runs no code; if it is a checkpoint that you trust, allow their classes with "
            "torch.serialization.safe_globals"
        ) from None
    except RuntimeError as error:
        raise ValueError(f"cannot load {path}: it is damaged, or no checkpoint ({error})") from None
    states = _states_in(checkpoint) if isinstance(checkpoint, dict) else {}
    if not states:
        raise ValueError(
            f"cannot load {path}: it holds no predictor; a checkpoint has APCALCallback's only "
            "without save_weights_only"
        )
    if callback_key(name) not in states:
        raise ValueError(
            f"cannot load {path}: it has no {callback_key(name)}, only {listed(list(states))}; "
            "name= chooses among them"
        )
    state = states[callback_key(name)]
    checkpoint_version(state)
    return restore(path, lambda: state["predictor"], supplied)


def _states_in(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """By their keys. An `OmniModule` keeps the state of its callback."""
    own = checkpoint.get("state_dict", {}).get("_extra_state")
    states = {**checkpoint.get("callbacks", {}), **({_CALLBACK: own} if _is_ours(own) else {})}
    return {key: state for key, state in states.items() if _is_ours(state)}


def _is_ours(state: Any) -> bool:
    return isinstance(state, dict) and {"format_version", "predictor"} <= state.keys()
