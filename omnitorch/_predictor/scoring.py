"""Reading a user's data once: the base model scores it, and the results are kept."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from omnitorch._core import ALONE, Ranks, checks, seeded, together
from omnitorch._data import (
    TUPLE_ADVICE,
    Batch,
    Prepare,
    RowCollector,
    Rows,
    TargetReader,
    View,
    batch_rows,
    is_column,
    is_whole,
    numbering,
    parts_of,
    read_batches,
    take,
)
from omnitorch._frames import EncodedFrame, Frame
from omnitorch._messages import listed
from omnitorch._predictor.adapter import ModelAdapter
from omnitorch._predictor.frames import FrameReader
from omnitorch._predictor.framing import learn_reader
from omnitorch._predictor.keys import as_in_fit, frame_names, keys_of


def score_batch(
    adapter: ModelAdapter, batch: Batch, targets: TargetReader, frames: FrameReader | None = None
) -> tuple[View, Tensor, Tensor]:
    """A labelled batch's view, its target, and its weights as float64 on the CPU."""
    assert batch.target is not None
    try:
        view = adapter(batch.x, batch.scores, frames)
    except (TypeError, AttributeError) as error:
        if isinstance(batch.x, tuple) and is_column(batch.x[-1]):
            error.add_note(f"Is this (x, y, weights)? In omnitorch {TUPLE_ADVICE}")
        raise
    checks.same_length(**{"the model's output": view.logits, "target": batch.target})
    targets.check_fit(batch.target, view.logits)
    mass = torch.ones(batch.rows, dtype=torch.float32) if batch.weights is None else batch.weights
    return view, batch.target.to(view.logits.device), mass.cpu().double()


def read_rows(
    adapter: ModelAdapter,
    data: Any,
    *,
    weights: Any = None,
    scores: Any = None,
    ids: Any = None,
    seed: int = 0,
    ranks: Ranks = ALONE,
    prepare: Prepare | None = None,
) -> Rows:
    """Check and score the data, which `read_batches` describes, and settle the adapter on it."""
    targets = adapter.target_reader(learns=True)
    collector, held, frames = RowCollector(targets), [], None
    first: Batch | None = None

    def add(numbers: Tensor, batch: Batch) -> None:
        with numbering(numbers):
            collector.add(*score_batch(adapter, batch, targets, frames), batch.ids)

    with torch.no_grad(), seeded(seed):
        given = {"weights": weights, "scores": scores, "ids": ids, "targets": targets}
        with together(ranks):
            if adapter.features is None and is_whole(data):  # before its batches fill the memory
                checks.check_density(parts_of(data)["x"], "x")
        stream = read_batches(data, **given, ranks=ranks, prepare=prepare, cut_frames=False)
        with together(ranks):
            for numbers, batch in stream:
                first = batch if first is None else first
                if _is_frame(batch) != _is_frame(first):
                    raise ValueError("some batches are frames and some are not")
                if _is_frame(batch):  # its encoding depends on all rows
                    held.append((numbers, batch))
                else:
                    add(numbers, _like_first(batch, first, adapter))
        if holders := int(ranks.sum(torch.tensor(int(bool(held))))):
            if holders < ranks.count:
                raise ValueError(f"only {holders} of {ranks.count} ranks have rows in a frame")
            name, parts = ids if isinstance(ids, str) else None, [batch.x for _, batch in held]
            frames, encoded = learn_reader(adapter.wanted, parts, ids=name, ranks=ranks)
            with together(ranks):
                for (numbers, batch), x in zip(held, encoded, strict=True):
                    size = _rows_at_once(x, frames)
                    for rows in (slice(start, start + size) for start in range(0, len(x), size)):
                        add(numbers[rows], take(batch._replace(x=x), rows))
    read = collector.gather(ranks)
    assert first is not None
    adapter.classes = targets.classes
    adapter.settle(read.view, first.x, scored=first.scores is not None, frames=frames)
    return replace(read, test_columns=adapter.test_columns)


def _is_frame(batch: Batch) -> bool:
    return isinstance(batch.x, Frame | EncodedFrame)


def _like_first(batch: Batch, first: Batch, adapter: ModelAdapter) -> Batch:
    """With the keys and columns of the first batch. Those that serve as features must match."""
    keys = keys_of(first.x)
    if adapter.features is None and set(keys) != set(own := keys_of(batch.x)):
        raise ValueError(f"the batches' keys differ: {listed(keys)} and then {listed(own)}")
    return batch._replace(x=as_in_fit(batch.x, None, frame_names(first.x)))


def _rows_at_once(x: EncodedFrame, frames: FrameReader) -> int:
    """Code that makes its own features from a frame may be a text model, which needs memory."""
    if x.tensor is not None:
        return batch_rows(x.tensor)
    if frames.handed and not frames.featured:
        return batch_rows(())
    return batch_rows(x) if frames.handed or frames.estimated else max(len(x), 1)
