"""The containers that data may come in. They cut it into batches, and check none."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Generator, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils import data as td

from omnitorch._core import Ranks
from omnitorch._data import layouts, loaders
from omnitorch._data.items import is_batch, is_row
from omnitorch._data.layouts import Batch
from omnitorch._frames import EncodedFrame, Frame
from omnitorch.typing import Task

_TABLE_ROWS = 2048
_TABLE_VALUES = 2**19
_OTHER_ROWS = 64  # of images, tokens or text, whose models need far more memory for a row
_MOST_PARTS = 16  # of a row or a batch; a longer list is a column
COMPARED_ROWS = 32
"""About so many rows decide whether ranks hold the same data."""

RawBatch = tuple[Tensor, Any]
"""The rows' numbers in the data, and the batch that holds them."""


def table_rows(x: Any) -> int | None:
    """The rows in a batch of a table of floats, or None if this is something else."""
    dense = isinstance(x, Tensor) and x.layout == torch.strided
    if dense and x.ndim <= 2 and x.is_floating_point():
        return min(max(_TABLE_VALUES // max(x.shape[1:].numel(), 1), 1), _TABLE_ROWS)
    return _TABLE_ROWS if x is None else None


def batch_rows(x: Any) -> int:
    """The rows in a batch that is cut from these inputs."""
    return table_rows(x) or (_TABLE_ROWS if isinstance(x, Frame | EncodedFrame) else _OTHER_ROWS)


def is_whole(data: Any) -> bool:
    """Whether the data is whole columns, rather than a collection of rows or batches."""
    if not isinstance(data, tuple | list) or not data:
        return isinstance(data, Mapping)
    last = data[-1]
    if isinstance(last, tuple | list):
        # Labels, unless this is a list of rows that are all numbers, such as [(0.3, 1), ...].
        labels = layouts.is_column(last) or all(getattr(y, "ndim", 1) == 0 for y in last[:2])
        labels = labels or len(last) > _MOST_PARTS or all(isinstance(y, str) for y in last)
        return labels and (len(data) == 2 or type(data[0]) is not type(last))
    return not isinstance(last, Mapping)


class Indexed(ABC):
    """Rows that can be had by number.

    Attributes:
        length: How many rows there are, and so how many ``weights=`` and ``scores=`` must have.
        wanted: The numbers of those that are read.
    """

    def __init__(self, length: int, wanted: Tensor) -> None:
        self.length, self.wanted = length, wanted

    @abstractmethod
    def batches(self, numbers: Tensor) -> Iterator[RawBatch]: ...

    def share(self, ranks: Ranks) -> Iterator[RawBatch]:
        return self.batches(self.wanted[ranks.index :: ranks.count])

    def sample(self) -> Iterator[RawBatch]:
        """A few rows from all over the data."""
        return self.batches(self.wanted[:: max(len(self.wanted) // COMPARED_ROWS, 1)])


class WholeColumns(Indexed):
    """Columns in memory, as one large `Batch` from which smaller ones are cut."""

    def __init__(self, parts: Batch, *, cut_frames: bool = True) -> None:
        super().__init__(parts.rows, torch.arange(parts.rows))
        self.parts = parts
        whole = not layouts.can_take(parts) or (
            not cut_frames and isinstance(parts.x, Frame | EncodedFrame)
        )
        self.size = parts.rows if whole else batch_rows(parts.x)

    def batches(self, numbers: Tensor) -> Iterator[RawBatch]:
        for own in numbers.split(self.size) if len(numbers) else ():
            yield own, layouts.take(self.parts, _as_index(own))

    def share(self, ranks: Ranks) -> Iterator[RawBatch]:
        if ranks.count > 1 and not layouts.can_take(self.parts):
            kind = type(self.parts.x).__name__
            raise ValueError(f"a {kind} cannot be shared between ranks: use a loader")
        return super().share(ranks)


class TensorRows(Indexed):
    """A TensorDataset's rows ``places``, cut from its tensors. No other row is touched."""

    def __init__(
        self, tensors: tuple[Tensor, ...], places: Tensor, wanted: Tensor, batch_size: int | None
    ) -> None:
        super().__init__(len(places), wanted)
        self.tensors, self.places = tensors, places
        x = tensors[0] if len(tensors) == 2 else None
        self.size = table_rows(x) or batch_size or _OTHER_ROWS

    def batches(self, numbers: Tensor) -> Iterator[RawBatch]:
        for own in numbers.split(self.size) if len(numbers) else ():
            index = _as_index(self.places[own])
            yield own, [tensor[index] for tensor in self.tensors]


class LoaderRows(Indexed):
    """A dataset's rows, collated as its loader would, but in order."""

    def __init__(self, loader: Any, wanted: Tensor) -> None:
        sized = hasattr(loader.dataset, "__len__")
        super().__init__(len(loader.dataset if sized else wanted), wanted)
        self.loader = loader

    def batches(self, numbers: Tensor) -> Iterator[RawBatch]:
        ordered = loaders.in_order(self.loader, numbers)
        for own, raw in zip(ordered.batch_sampler or (), ordered, strict=True):
            yield torch.tensor(own), raw


class Stream:
    """Batches as they come. Their rows can be numbered only once they are split."""

    def __init__(self, items: Iterable[Any], task: Task) -> None:
        self.items, self.task = loaders.without_drop_last(items), task

    def batches(self) -> Generator[Any, None, None]:
        """The items as they are if they are batches, and in batches if they are rows."""
        data = self.items
        with loaders.undisturbed(data):
            items = iter(data)
            first = list(itertools.islice(items, 1))
            items = itertools.chain(first, items)
            batched = isinstance(data, td.DataLoader) and data.batch_sampler is not None
            if first and not batched and is_row(first[0], self.task):
                while rows := list(itertools.islice(items, _OTHER_ROWS)):
                    yield td.default_collate(rows)
            else:
                yield from items


def training_data(data: Any) -> Any:
    """A LightningDataModule's training loader. Anything else stands for itself."""
    if not hasattr(data, "train_dataloader"):
        return data
    data.prepare_data()
    data.setup("fit")
    return data.train_dataloader()


def training_ids(data: Any) -> Tensor | None:
    """The ids that a `TableDataModule` has for its training rows."""
    return getattr(data, "_training_ids", None)


def collection_of(data: Any, task: Task) -> Indexed | Stream:
    """The container for anything but whole columns."""
    if hasattr(data, "shape") or isinstance(data, str | bytes) or not _is_collection(data):
        raise TypeError(
            "data must be a pair (x, y), a Dataset, a DataLoader or an iterable of batches, "
            f"not a {type(data).__name__}"
        )
    if not isinstance(data, Iterable):  # it has rows by number
        batched = len(data) and not loaders.tensors_of(data) and is_batch(data[0], task)
        data = td.DataLoader(data, batch_size=None if batched else _OTHER_ROWS)
    rows = loaders.row_numbers(data) if isinstance(data, td.DataLoader) else None
    if rows is None:
        return Stream(data, task)
    held = loaders.tensors_of(data.dataset) if data.collate_fn is td.default_collate else None
    if held:
        return TensorRows(*held, rows, data.batch_size)
    return LoaderRows(data, rows)


def _is_collection(data: Any) -> bool:
    return isinstance(data, Iterable) or (hasattr(data, "__getitem__") and hasattr(data, "__len__"))


def _as_index(rows: Tensor) -> Tensor | slice:
    """A slice if the rows are consecutive, since that shares the user's memory."""
    return slice(int(rows[0]), int(rows[-1]) + 1) if (rows.diff() == 1).all() else rows
