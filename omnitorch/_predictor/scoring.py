"""Reading a user's data once: the base model scores it, and the results are kept."""

from collections.abc import Mapping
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
    View,
    is_column,
    numbering,
    read_batches,
)
from omnitorch._predictor.adapter import ModelAdapter


def score_batch(adapter: ModelAdapter, batch: Batch) -> tuple[View, Tensor, Tensor]:
    """A labelled batch's view, its target, and its weights as float64 on the CPU."""
    assert batch.target is not None
    try:
        view = adapter(batch.x, batch.scores)
    except (TypeError, AttributeError) as error:
        if isinstance(batch.x, tuple) and is_column(batch.x[-1]):
            error.add_note(f"Is this (x, y, weights)? In omnitorch {TUPLE_ADVICE}")
        raise
    checks.same_length(**{"the model's output": view.logits, "target": batch.target})
    mass = torch.ones_like(batch.target) if batch.weights is None else batch.weights
    return view, batch.target.to(view.logits.device), mass.cpu().double()


def read_rows(
    adapter: ModelAdapter,
    data: Any,
    *,
    weights: Any = None,
    scores: Any = None,
    seed: int = 0,
    ranks: Ranks = ALONE,
    prepare: Prepare | None = None,
) -> Rows:
    """Check and score the data, which `read_batches` describes, and settle the adapter on it."""
    collector = RowCollector()
    keys: list[Any] = []
    columns, scored = None, False
    with torch.no_grad(), seeded(seed):
        stream = read_batches(data, weights=weights, scores=scores, ranks=ranks, prepare=prepare)
        with together(ranks):
            for numbers, batch in stream:
                with numbering(numbers):
                    collector.add(*score_batch(adapter, batch))
                columns, scored = adapter.columns_of(batch.x), batch.scores is not None
                keys = list(batch.x) if isinstance(batch.x, Mapping) else []
    rows = collector.gather(ranks)
    adapter.settle(rows.view, scored=scored, columns=columns, keys=keys)
    return rows
