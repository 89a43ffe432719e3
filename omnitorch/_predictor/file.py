"""The predictor's file: safetensors, with the structure as JSON in its metadata."""

import json
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from omnitorch._core import (
    FORMAT_VERSION,
    READABLE_VERSIONS,
    Stored,
    digest,
    pack,
    replacing,
    unpack,
)

FORMAT = "omnitorch"
_TENSOR = "_tensor"


def write_file(module: Stored, path: str | os.PathLike[str]) -> None:
    tensors: dict[str, Tensor] = {}

    def set_aside(tensor: Tensor) -> dict[str, str]:
        name = str(len(tensors))
        tensors[name] = tensor
        return {_TENSOR: name}

    structure = json.dumps(pack(module), default=set_aside)
    metadata = {
        "format": FORMAT,
        "format_version": str(FORMAT_VERSION),
        "structure": structure,
        "checksum": _checksum(structure, tensors),
    }
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.torch.save(tensors, metadata))


def read_file(path: str | os.PathLike[str], supplied: Mapping[str, Any]) -> Any:
    if not Path(path).is_file():
        raise FileNotFoundError(f"cannot load {path}: there is no such file")
    try:
        with safetensors.safe_open(os.fspath(path), framework="pt") as opened:
            metadata = opened.metadata() or {}
            _check_version(metadata, path)
            tensors = {name: opened.get_tensor(name).clone() for name in list(opened.keys())}
    except safetensors.SafetensorError as error:
        raise ValueError(
            f"cannot load {path}: it is truncated, damaged or not a safetensors file ({error})"
        ) from None
    structure = metadata.get("structure", "")
    if metadata.get("checksum") != _checksum(structure, tensors):
        raise ValueError(f"cannot load {path}: it is damaged, since its checksum does not match")

    def with_tensor(item: dict[str, Any]) -> Any:
        return tensors[item[_TENSOR]] if _TENSOR in item else item

    return restore(path, lambda: json.loads(structure, object_hook=with_tensor), supplied)


def restore(
    path: str | os.PathLike[str], packed: Callable[[], Any], supplied: Mapping[str, Any]
) -> Any:
    """`unpack`, with errors that tell the file's faults from those of the user's code."""
    try:
        return unpack(packed(), supplied)
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        # A plain LookupError says which of the user's code is missing or does not match.
        cause = error if type(error) is LookupError else f"its structure is damaged ({error!r})"
        raise ValueError(f"cannot load {path}: {cause}") from None


def _checksum(structure: str, tensors: dict[str, Tensor]) -> str:
    names = sorted(tensors)
    types = "".join(f"{name}{tensors[name].dtype}" for name in names)
    return digest([tensors[name] for name in names], structure + types)


def _check_version(metadata: dict[str, str], path: str | os.PathLike[str]) -> None:
    if metadata.get("format") != FORMAT:
        raise ValueError(f"cannot load {path}: it is not an omnitorch predictor")
    version = metadata.get("format_version", "")
    if version not in map(str, READABLE_VERSIONS):
        raise ValueError(
            f"cannot load {path}: it has format version {version[:20]!r}, and this release reads "
            f"up to version {FORMAT_VERSION}; a newer file needs a newer omnitorch"
        )
