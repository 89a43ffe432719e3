"""The containers that data may come in: whole columns, datasets, loaders and streams."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils import data as td

from omnitorch._core import Ranks, checks
from omnitorch._data import layouts, loaders
from omnitorch._data.layouts import Batch, numbering

_TABLE_ROWS = 2048
_TABLE_VALUES = 2**19
_OTHER_ROWS = 64  # of images, tokens or text, whose models need far more memory for a row
_COMPARED_ROWS = 32

Numbered = tuple[Tensor, Batch]
"""A batch, after its rows' numbers in the data."""
Prepare = Callable[[Any], Any]


class Source(NamedTuple):
    rows: Callable[[], int | None]
    """How many rows ``weights=`` and ``scores=`` must have. None until a stream has ended."""
    signature: Callable[[], str]
    """Equal on ranks that hold the same data."""
    shard: Callable[[Ranks], Iterator[Numbered]]


def table_rows(x: Any) -> int | None:
    """The rows in a batch of a table of floats, or None if this is something else."""
    if isinstance(x, Tensor) and x.ndim <= 2 and x.is_floating_point():
        return min(max(_TABLE_VALUES // max(x.shape[1:].numel(), 1), 1), _TABLE_ROWS)
    return _TABLE_ROWS if x is None else None


def is_whole(data: Any) -> bool:
    """Whether the data is whole columns, rather than a collection of rows or batches."""
    if not isinstance(data, tuple | list) or not data:
        return isinstance(data, Mapping)
    last = data[-1]
    if isinstance(last, tuple | list):
        # Labels, unless this is a list of rows that are all numbers, such as [(0.3, 1), ...].
        labels = layouts.is_column(last) or all(getattr(y, "ndim", 1) == 0 for y in last[:2])
        return labels and (len(data) == 2 or type(data[0]) is not type(last))
    return not isinstance(last, Mapping)


def source_of(data: Any, prepare: Prepare | None) -> Source:
    if hasattr(data, "train_dataloader"):
        data.prepare_data()
        data.setup("fit")
        data = data.train_dataloader()
    if is_whole(data):
        return _in_memory(data, None, None, None, prepare)
    if hasattr(data, "shape") or isinstance(data, str | bytes) or not _is_collection(data):
        raise TypeError(
            "data must be a pair (x, y), a Dataset, a DataLoader or an iterable of batches, "
            f"not a {type(data).__name__}"
        )
    if not isinstance(data, Iterable):  # it has rows by number
        batched = len(data) and not loaders.tensors_of(data) and _holds_batches(data)
        data = td.DataLoader(data, batch_size=None if batched else _OTHER_ROWS)
    rows = loaders.row_numbers(data) if isinstance(data, td.DataLoader) else None
    if rows is None:
        return _stream(loaders.without_drop_last(data), prepare)
    held = loaders.tensors_of(data.dataset) if data.collate_fn is td.default_collate else None
    if held:
        return _in_memory(held[0], held[1], rows, data.batch_size, prepare)
    return _indexed(data, rows, prepare)


def _is_collection(data: Any) -> bool:
    return isinstance(data, Iterable) or (hasattr(data, "__getitem__") and hasattr(data, "__len__"))


def _holds_batches(dataset: Any) -> bool:
    return checks.convert(layouts.parts_of(dataset[0])["target"], "target").numel() > 1


def _split(raw: Any, prepare: Prepare | None) -> Batch:
    return layouts.split_batch(raw if prepare is None else prepare(raw))


def _spread(rows: Tensor) -> Tensor:
    return rows[:: max(len(rows) // _COMPARED_ROWS, 1)]


def _in_memory(
    raw: Any, places: Tensor | None, rows: Tensor | None, size: int | None, prepare: Prepare | None
) -> Source:
    """Whole columns. The dataset is their rows ``places``, and its ``rows`` are read."""
    # Rows outside a subset are none of our business, so they are neither checked nor copied.
    whole = layouts.split_batch(raw) if places is None else Batch(raw, None, None, None)
    lookup = torch.arange(whole.rows) if places is None else places
    wanted = torch.arange(len(lookup)) if rows is None else rows
    x = whole.x if places is None else raw[0] if len(raw) == 2 else None
    size = table_rows(x) or size or _OTHER_ROWS
    if not layouts.can_take(whole):
        size = len(lookup)

    def fetch(numbers: Tensor) -> Batch:
        found = lookup[numbers]
        run = bool((found.diff() == 1).all())  # a slice shares the user's memory
        part = layouts.take(whole, slice(int(found[0]), int(found[-1]) + 1) if run else found)
        if places is not None:
            with numbering(numbers):
                return _split(list(part.x), prepare)
        if prepare is None:
            return part
        return _split(layouts.like(raw, part), prepare)

    def shard(ranks: Ranks) -> Iterator[Numbered]:
        if ranks.count > 1 and not layouts.can_take(whole):
            raise ValueError(f"a {type(x).__name__} cannot be shared between ranks: use a loader")
        own = wanted[ranks.index :: ranks.count]
        for numbers in own.split(size) if len(own) else ():
            yield numbers, fetch(numbers)

    def signature() -> str:
        return f"{len(wanted)}{layouts.signature([fetch(_spread(wanted))] if len(wanted) else [])}"

    return Source(lambda: len(lookup), signature, shard)


def _indexed(loader: Any, rows: Tensor, prepare: Prepare | None) -> Source:
    def batches(own: Tensor) -> Iterator[Numbered]:
        ordered = loaders.in_order(loader, own)
        for numbers, raw in zip(ordered.batch_sampler or (), ordered, strict=True):
            with numbering(torch.tensor(numbers)):
                batch = _split(raw, prepare)
            yield torch.tensor(numbers), batch

    def signature() -> str:
        return f"{len(rows)}{layouts.signature([batch for _, batch in batches(_spread(rows))])}"

    total = len(loader.dataset) if hasattr(loader.dataset, "__len__") else len(rows)
    return Source(lambda: total, signature, lambda ranks: batches(rows[ranks.index :: ranks.count]))


def _stream(data: Iterable[Any], prepare: Prepare | None) -> Source:
    total: int | None = None

    def batches() -> Iterator[Numbered]:
        nonlocal total
        start = 0
        with loaders.undisturbed(data):
            for raw in _collated(data):
                with numbering(range(start, 2**62)):
                    batch = _split(raw, prepare)
                yield torch.arange(start, start + batch.rows), batch
                start += batch.rows
        total = start

    rest, first = batches(), list[Numbered]()

    def signature() -> str:
        for numbered in rest:
            first.append(numbered)
            if sum(len(numbers) for numbers, _ in first) >= _COMPARED_ROWS:
                break
        return layouts.signature([batch for _, batch in first])

    def shard(ranks: Ranks) -> Iterator[Numbered]:
        for index, (numbers, batch) in enumerate(itertools.chain(first, rest)):
            if len(numbers) and ranks.count > 1 and layouts.can_take(batch):
                own = slice((ranks.index - int(numbers[0])) % ranks.count, None, ranks.count)
                yield numbers[own], layouts.take(batch, own)
            elif index % ranks.count == ranks.index:
                yield numbers, batch

    return Source(lambda: total, signature, shard)


def _collated(data: Iterable[Any]) -> Iterator[Any]:
    """The items as they are if they are batches, and in batches if they are rows."""
    items = iter(data)
    first = list(itertools.islice(items, 1))
    batched = isinstance(data, td.DataLoader) and data.batch_sampler is not None
    if first and not batched and layouts.is_row(first[0]):
        items = itertools.chain(first, items)
        while rows := list(itertools.islice(items, _OTHER_ROWS)):
            yield td.default_collate(rows)
    else:
        yield from itertools.chain(first, items)
