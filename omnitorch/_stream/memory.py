"""Lets a round's mean, draw and update share one pass of the model, if they share their rows."""

from enum import IntEnum, auto
from typing import Any, NamedTuple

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
    x: Any
    round: Round
    view: View | None = None  # None if it was read plainly, on the CPU
    frames: FrameReader | None = None
    scored: bool = False


class LastBatch:
    """The batch of the last mean or draw. Only a later stage of the same round may reuse it."""

    def __init__(self) -> None:
        self._kept: tuple[Stage, ReadBatch] | None = None

    def keep(self, stage: Stage, batch: ReadBatch) -> None:
        self._kept = stage, batch

    def forget(self) -> None:
        self._kept = None

    def recall(self, stage: Stage, x: Tensor) -> ReadBatch | None:
        if self._kept is None:
            return None
        earlier, batch = self._kept
        return batch if earlier < stage and _same(batch.x, x) else None


def is_small(x: object) -> bool:
    return isinstance(x, Tensor) and x.layout is torch.strided and x.numel() <= _REMEMBERED_VALUES


def _same(first: Tensor, second: Tensor) -> bool:
    return first.dtype is second.dtype and first.device == second.device and first.equal(second)
