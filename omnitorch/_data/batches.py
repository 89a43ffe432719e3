"""The layouts that data may come in, as one stream of batches for this rank."""

import itertools
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from omnitorch._core import ALONE, Ranks, checks, together
from omnitorch._data import layouts
from omnitorch._data.containers import Numbered, Prepare, Source, source_of, table_rows
from omnitorch._data.layouts import Batch


def read_batches(
    data: Any,
    *,
    weights: Any = None,
    scores: Any = None,
    ranks: Ranks = ALONE,
    prepare: Prepare | None = None,
) -> Iterator[Numbered]:
    """This rank's rows, each once. All ranks must call this, but may go through it at any pace.

    Args:
        data: ``(x, y)``, ``(x1, x2, ..., y)`` or a dict of whole columns; a Dataset, a DataLoader
            or an iterable, of rows or batches in those layouts; or a LightningDataModule.
        weights: A value for each row, in the dataset's order.
        scores: The same.
        ranks: If all of them hold the same data, each takes a share. Otherwise it is taken to be
            sharded already.
        prepare: Applied to each batch as the user made it.
    """
    with together(ranks):
        given = layouts.columns({"weights": weights, "scores": scores})
        columns = {name: column for name, column in given.items() if column is not None}
        source = source_of(data, prepare)
        _check_lengths(source, columns)
        own = source.signature() if ranks.count > 1 else ""
    shared = not ranks.sum(torch.tensor(int(ranks.first(lambda: own) != own)))
    return _regrouped(_with_columns(source, ranks if shared else ALONE, columns))


def _check_lengths(source: Source, columns: dict[str, Tensor]) -> None:
    rows = source.rows()
    checks.same_length(target=None if rows is None else range(rows), **columns)


def _with_columns(source: Source, ranks: Ranks, columns: dict[str, Tensor]) -> Iterator[Numbered]:
    for numbers, batch in source.shard(ranks):
        # If a column runs out, the stream goes on to its end, so that the message has its length.
        if not len(numbers) or any(numbers[-1] >= len(column) for column in columns.values()):
            continue
        for name in columns:
            if getattr(batch, name) is not None:
                raise ValueError(f"{name} are given twice: in the batches and as {name}=")
        if columns and len(numbers) != batch.rows:
            raise ValueError("weights= and scores= need a collate_fn that keeps every row")
        yield numbers, batch._replace(**{k: column[numbers] for k, column in columns.items()})
    _check_lengths(source, columns)


def _regrouped(batches: Iterator[Numbered]) -> Iterator[Numbered]:
    """Tables in batches of one size, since a matrix product's last bit depends on that."""

    def kind(numbered: Numbered) -> Any:
        numbers, batch = numbered
        size = table_rows(batch.x) if len(numbers) == batch.rows else None
        return size and (size, [p if p is None else (p.shape[1:], p.dtype) for p in batch])

    for alike, group in itertools.groupby(batches, kind):
        if not alike:
            yield from group
            continue
        held, count, size = [], 0, alike[0]
        for numbers, batch in group:
            held.append((numbers, *batch))
            count += len(numbers)
            while count >= size:
                parts = _joined(held)
                yield _numbered(parts, slice(size))
                count -= size
                held = [tuple(layouts.take(p, slice(size, None)) for p in parts)] if count else []
        if count:
            yield _numbered(_joined(held), slice(None))


def _joined(held: list[tuple[Any, ...]]) -> tuple[Any, ...]:
    columns = zip(*held, strict=True)
    return tuple(c[0] if len(c) == 1 or c[0] is None else torch.cat(c) for c in columns)


def _numbered(parts: tuple[Any, ...], rows: slice) -> Numbered:
    return parts[0][rows], layouts.take(Batch(*parts[1:]), rows)
