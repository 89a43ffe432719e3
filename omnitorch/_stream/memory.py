"""Lets a round's mean, draw and update share one pass of the model, if they share their rows."""

from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from omnitorch._data import View
from omnitorch._predictor import FrameReader
from omnitorch._stream.head import Round

_REMEMBERED_VALUES = 2**20


class Stage(IntEnum):
    """The calls of one round, in their order."""

    MEAN = auto()
    DRAW = auto()
    UPDATE = auto()


class ReadBatch(NamedTuple):
    round: Round
    # The rest is left out where the batch was read plainly, on the CPU.
    x: Any = None
    view: View | None = None
    frames: FrameReader | None = None
    scored: bool = False


class LastBatch:
    """The batch of the last mean or draw. Only a later stage of the same round may reuse it."""

    def __init__(self) -> None:
        self._kept: tuple[Stage, object, ReadBatch] | None = None

    def keep(self, stage: Stage, contents: object, batch: ReadBatch) -> None:
        self._kept = None if contents is None else (stage, contents, batch)

    def forget(self) -> None:
        self._kept = None

    def recall(self, stage: Stage, contents: object) -> ReadBatch | None:
        if self._kept is None:
            return None
        earlier, kept, batch = self._kept
        return batch if earlier < stage and kept == contents else None


def small_array(x: object) -> np.ndarray | None:
    """The values of a tensor that is small enough to remember. They may be its own memory."""
    if not (isinstance(x, Tensor) and x.numel() <= _REMEMBERED_VALUES):
        return None
    if x.layout is not torch.strided:
        return None
    return (x.float() if x.dtype is torch.bfloat16 else x).numpy(force=True)
