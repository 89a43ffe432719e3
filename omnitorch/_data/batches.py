"""A container's raw batches, prepared, split and checked, as one stream for this rank."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing
from functools import partial
from typing import Any

import torch
from torch import Tensor

from omnitorch._core import ALONE, Ranks, checks, together
from omnitorch._data import containers, layouts
from omnitorch._data.containers import COMPARED_ROWS, Indexed, RawBatch, Stream, table_rows
from omnitorch._data.inputs import map_frames
from omnitorch._data.layouts import Batch
from omnitorch._data.targets import TargetReader
from omnitorch._frames import Frame, RowOrder
from omnitorch.typing import Task

Numbered = tuple[Tensor, Batch]
"""A batch, after its rows' numbers in the data."""
Prepare = Callable[[Any], Any]
_Split = Callable[[Any, Tensor | range], Batch]


def read_batches(
    data: Any,
    *,
    targets: TargetReader | None = None,
    weights: Any = None,
    scores: Any = None,
    ids: Any = None,
    ranks: Ranks = ALONE,
    prepare: Prepare | None = None,
    cut_frames: bool = True,
) -> Iterator[Numbered]:
    """This rank's rows, each once. All ranks must call this, but may go through it at any pace.

    Args:
        data: ``(x, y)``, ``(x1, x2, ..., y)`` or a dict of whole columns; a Dataset, a DataLoader
            or an iterable, of rows or batches in those layouts; or a LightningDataModule.
        targets: Reads each target. By default they are binary.
        weights: A value for each row, in the dataset's order.
        scores: The same.
        ids: The same, or the name of a frame's column or of a dict's key.
        ranks: If all of them hold the same data, each takes a share. Otherwise it is taken to be
            sharded already.
        prepare: Applied to each batch as the user made it.
        cut_frames: Whether a whole frame comes in several batches, rather than as one.
    """
    targets = targets or TargetReader()
    with together(ranks):
        ids = containers.training_ids(data) if ids is None else ids
        options = {"weights": weights, "scores": scores, "ids": ids}
        given = {name: column for name, column in options.items() if column is not None}
        data, columns = containers.training_data(data), {}
        if containers.is_whole(data):
            reader: _Reader = _WholeReader(data, targets, given, prepare, cut_frames)
        else:
            named = {"ids": given.pop("ids")} if isinstance(ids, str) else {}
            reader = _reader_of(data, partial(_split, prepare, targets, named), targets.task)
            order = RowOrder(None, "the data")
            checked = layouts.columns({k: order.align(v, k) for k, v in given.items()}, targets)
            columns = {name: column for name, column in checked.items() if column is not None}
        _check_lengths(reader, columns)
        own = reader.signature() if ranks.count > 1 else ""
    shared = not ranks.sum(torch.tensor(int(ranks.first(lambda: own) != own)))
    return _regrouped(_with_columns(reader, ranks if shared else ALONE, columns))


class _IndexedReader:
    def __init__(self, container: Indexed, split: _Split) -> None:
        self.container, self.split, self.length = container, split, container.length

    def signature(self) -> str:
        """Equal on ranks that hold the same data."""
        sample = [batch for _, batch in self._checked(self.container.sample())]
        return f"{len(self.container.wanted)}{layouts.signature(sample)}"

    def share(self, ranks: Ranks) -> Iterator[Numbered]:
        return self._checked(self.container.share(ranks))

    def _checked(self, batches: Iterator[RawBatch]) -> Iterator[Numbered]:
        return ((numbers, self.split(raw, numbers)) for numbers, raw in batches)


class _WholeReader(_IndexedReader):
    """Columns are split once, before they are cut: a few texts alone may pass for numbers."""

    def __init__(
        self,
        columns: Any,
        targets: TargetReader,
        given: dict[str, Any],
        prepare: Prepare | None,
        cut_frames: bool,
    ) -> None:
        parts = layouts.split_batch(columns, targets, given=given, collated=False)
        if isinstance(ids := given.get("ids"), str) and isinstance(columns, Mapping):
            columns = {key: part for key, part in columns.items() if key != ids}
        if prepare is not None:  # a user's hook, which gets what a model would
            if isinstance(ids, str) and isinstance(parts.x, Frame):
                parts = parts._replace(x=parts.x.select([n for n in parts.x.names if n != ids]))
            parts = parts._replace(x=map_frames(lambda frame, _: frame.plain(), parts.x))
        container = containers.WholeColumns(parts, cut_frames=cut_frames)
        # The hook gets a target that has been read, in which the names are numbers already.
        super().__init__(container, partial(_split, prepare, TargetReader(targets.task), {}))
        self.layout, self.given, self.prepared = columns, list(given), prepare is not None

    def _checked(self, batches: Iterator[RawBatch]) -> Iterator[Numbered]:
        return map(self._prepared, batches) if self.prepared else batches

    def _prepared(self, raw: RawBatch) -> Numbered:
        numbers, part = raw
        batch = self.split(layouts.like(self.layout, part), numbers)
        return numbers, _with_given(batch, {name: getattr(part, name) for name in self.given})


class _StreamReader:
    """The batches that `signature` reads are kept for `share`, since a stream may not repeat."""

    def __init__(self, stream: Stream, split: _Split) -> None:
        self.length: int | None = None  # until the stream has ended
        self._read: list[Numbered] = []
        self._unread = _counted(stream, split)

    def signature(self) -> str:
        for numbered in self._unread:
            self._read.append(numbered)
            if sum(len(numbers) for numbers, _ in self._read) >= COMPARED_ROWS:
                break
        return layouts.signature([batch for _, batch in self._read])

    def share(self, ranks: Ranks) -> Iterator[Numbered]:
        count = 0
        for index, (numbers, batch) in enumerate(itertools.chain(self._read, self._unread)):
            count += len(numbers)
            if len(numbers) and ranks.count > 1 and layouts.can_take(batch):
                own = slice((ranks.index - int(numbers[0])) % ranks.count, None, ranks.count)
                yield numbers[own], layouts.take(batch, own)
            elif index % ranks.count == ranks.index:
                yield numbers, batch
        self.length = count


_Reader = _IndexedReader | _StreamReader


def _reader_of(data: Any, split: _Split, task: Task) -> _Reader:
    container = containers.collection_of(data, task)
    if isinstance(container, Stream):
        return _StreamReader(container, split)
    return _IndexedReader(container, split)


def _split(
    prepare: Prepare | None,
    targets: TargetReader,
    named: dict[str, Any],
    raw: Any,
    numbers: Tensor | range,
) -> Batch:
    with layouts.numbering(numbers):
        return layouts.split_batch(raw if prepare is None else prepare(raw), targets, given=named)


def _counted(stream: Stream, split: _Split) -> Iterator[Numbered]:
    # A loader gets its random state back when its stream closes, which must not wait for the
    # garbage collector. So this is no method, whose frame would form a cycle with the reader.
    start = 0
    with closing(stream.batches()) as batches:
        for raw in batches:
            batch = split(raw, range(start, 2**62))
            yield torch.arange(start, start + batch.rows), batch
            start += batch.rows


def _check_lengths(reader: _Reader, columns: dict[str, Tensor]) -> None:
    rows = reader.length
    checks.same_length(target=None if rows is None else range(rows), **columns)


def _with_columns(reader: _Reader, ranks: Ranks, columns: dict[str, Tensor]) -> Iterator[Numbered]:
    for numbers, batch in reader.share(ranks):
        # If a column runs out, the stream goes on to its end, so that the message has its length.
        if not len(numbers) or any(numbers[-1] >= len(column) for column in columns.values()):
            continue
        yield numbers, _with_given(batch, {k: column[numbers] for k, column in columns.items()})
    _check_lengths(reader, columns)


def _with_given(batch: Batch, columns: dict[str, Tensor]) -> Batch:
    for name, column in columns.items():
        if getattr(batch, name) is not None:
            raise layouts.given_twice(name)
        if len(column) != batch.rows:
            raise ValueError("weights=, scores= and ids= need a collate_fn that keeps every row")
    return batch._replace(**columns)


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
