"""Rows' ids as 64-bit hashes, which are equal for equal ids in every batch and process."""

import hashlib
import re
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch._frames.arrays import read_column
from omnitorch._frames.column import Column, as_labels

_NO_ID = 0
_INTEGER = re.compile(r"0|-?[1-9]\d{0,19}")


def hash_ids(ids: Any) -> Tensor:
    """(N,) int64. Missing ids share a mark, until `apart` gives each its own hash."""
    column = ids if isinstance(ids, Column) else read_column(ids, "ids")
    if column.kind == "number" and column.values.dtype.kind in "iu":
        hashes = _mixed(column.values.astype(np.uint64), stream=1)
        if column.gaps is not None:
            hashes[column.gaps] = _NO_ID
        return torch.from_numpy(hashes)
    # Whole numbers hash alike in any type, since one gap makes floats of a batch's integers.
    column = as_labels(column)
    hashes = _mixed(np.array(list(map(_key, column.labels)), dtype=np.uint64), stream=1)
    hashes[np.array([not label for label in column.labels], dtype=bool)] = _NO_ID
    return torch.from_numpy(hashes[column.values])


def apart(hashes: Tensor, numbers: Tensor) -> Tensor:
    """Make a row without an id the only one with its hash. No two rows share their number."""
    own = torch.from_numpy(_mixed(numbers.numpy().astype(np.uint64), stream=2))
    return torch.where(hashes == _NO_ID, own, hashes)


def _key(label: str) -> int:
    if _INTEGER.fullmatch(label) and abs(int(label)) < 2**64:
        return int(label) % 2**64
    text = label.encode(errors="surrogatepass")
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())


def _mixed(keys: np.ndarray, *, stream: int) -> np.ndarray:
    """SplitMix64's output function, which is one to one."""
    keys = keys + np.uint64(stream * 0x9E3779B97F4A7C15 % 2**64)
    keys = (keys ^ (keys >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> 27)) * np.uint64(0x94D049BB133111EB)
    return (keys ^ (keys >> 31)).view(np.int64)
