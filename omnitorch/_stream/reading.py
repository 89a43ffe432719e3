"""From a stream's batch, in any form, to its head's answer."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch._data import View, as_inputs
from omnitorch._frames import Frame
from omnitorch._game import OnlineGame
from omnitorch._predictor import FrameReader, ModelAdapter, PlainReader, learn_reader
from omnitorch._stream.head import Arrays, StreamHead
from omnitorch._stream.memory import LastBatch, ReadBatch, Stage, small_array
from omnitorch.typing import ArrayLike


class StreamReader:
    """``new_game`` takes whether there is a base model, and the number of functions."""

    def __init__(
        self,
        adapter: ModelAdapter,
        head: StreamHead,
        new_game: Callable[[bool, int], OnlineGame],
    ) -> None:
        self.adapter, self.head, self._new_game = adapter, head, new_game
        self._last, self._plain = LastBatch(), PlainReader.of(adapter)

    def read(self, x: Any, scores: ArrayLike | None, stage: Stage) -> ReadBatch:
        """A mean or a draw cannot be refused after this. An update must `accept` the batch."""
        values = small_array(x) if scores is None else None
        contents = None if values is None else (x.dtype, x.device, values.shape, values.tobytes())
        batch = self._last.recall(stage, contents)
        if batch is None:
            if values is not None and self._plain and (parts := self._plain(x, values)):
                batch = ReadBatch(self.head.read(Arrays(*parts), self._game_for(scores)))
            else:
                batch = self._through_adapter(x, scores, stage)
        if stage is not Stage.UPDATE:
            self.accept(batch)
            self._last.keep(stage, contents, batch)
        return batch

    def accept(self, batch: ReadBatch) -> None:
        """End a call that was not refused. The first starts the game and fixes a row's shape."""
        self._last.forget()
        if batch.view is None:
            return
        if self.head.game is None:
            self.adapter.settle(batch.view, batch.x, scored=batch.scored, frames=batch.frames)
            self.head.start(batch.round)
            self._plain = PlainReader.of(self.adapter)
        elif batch.frames is not self.adapter.frames:
            self.adapter.frames = batch.frames

    def as_batch(self, x: Any) -> Any:
        """A lone number, or a vector as long as a row, is one row."""
        x = as_inputs(checks.convert(x, "x") if isinstance(x, Real) else x)
        if isinstance(x, Tensor):
            width = self.adapter.columns or 0
            x = x[None] if x.ndim == 0 or (x.shape == (width,) and width > 1) else x
        return x

    def _game_for(self, scores: ArrayLike | None) -> Callable[[int], OnlineGame]:
        return partial(self._new_game, scores is not None or self.adapter.model is not None)

    def _through_adapter(self, x: Any, scores: ArrayLike | None, stage: Stage) -> ReadBatch:
        with torch.no_grad():
            frames = self._frames_for(x, stage)
            x, view = self._view(x, scores, frames)
        rows = Arrays(*(part.numpy(force=True).copy() for part in view[:3]))
        answer = self.head.read(rows, self._game_for(scores))
        return ReadBatch(answer, x, view, frames, scores is not None)

    def _frames_for(self, x: Any, stage: Stage) -> FrameReader | None:
        """The first frame fixes the columns, and an update may add levels to their categories."""
        frames = self.adapter.frames
        if not isinstance(x, Frame):
            return frames
        if self.adapter.settled is None:
            if not len(x):
                raise ValueError("the first frame of a stream needs at least one row")
            return learn_reader(self.adapter.wanted, [x], partial=True)[0]
        if frames is None or stage is not Stage.UPDATE or (x.is_unnamed and frames.width):
            return frames
        return frames.with_encoder(frames.encoder.grown(x))

    def _view(
        self, x: Any, scores: ArrayLike | None, frames: FrameReader | None
    ) -> tuple[Any, View]:
        adapter = self.adapter
        try:
            view = adapter(x, scores, frames)
        except (ValueError, IndexError, RuntimeError):
            # A vector is N rows of one feature, as in `fit`. If it cannot be that, it is one row.
            if isinstance(x, Tensor) and x.ndim == 1 and adapter.columns is None:
                with suppress(ValueError, IndexError, RuntimeError):
                    return x[None], adapter(x[None], scores)
            raise
        if any(part.requires_grad for part in view):
            view = View(*(part.detach() for part in view))
        return x, view
