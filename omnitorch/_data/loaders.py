"""Which rows a Dataset or a DataLoader stands for, and how to read them in a fixed order."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils import data as td

_RESAMPLES = (
    "the loader resamples its rows, and resampling classes biases probabilities: {}. "
    "Pass a loader without that sampler, and weights= if some rows should count for more"
)


def row_numbers(loader: td.DataLoader[Any]) -> Tensor | None:
    """The dataset's rows that the loader draws from, in order. None if they cannot be known."""
    dataset: Any = loader.dataset
    if isinstance(dataset, td.IterableDataset) or loader.batch_sampler is None:
        return None
    standard = type(loader.batch_sampler) is td.BatchSampler
    sampler = getattr(loader.batch_sampler, "sampler", None) if standard else None
    weighted = isinstance(sampler, td.WeightedRandomSampler)
    if weighted or getattr(sampler, "replacement", False):
        warnings.warn(_RESAMPLES.format("each row is read once instead"), stacklevel=2)
    if isinstance(sampler, td.WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0]
    if type(sampler) in (td.SequentialSampler, td.RandomSampler, td.DistributedSampler):
        source: Any = getattr(sampler, "data_source", getattr(sampler, "dataset", None))
        return torch.arange(len(source))
    with undisturbed(loader):
        if sampler is None:
            drawn = [row for rows in loader.batch_sampler for row in rows]
        else:
            drawn = list(sampler)
    if not all(hasattr(row, "__index__") for row in drawn):
        return None
    rows = torch.tensor([int(row) for row in drawn], dtype=torch.int64).unique()
    # A distributed sampler repeats a few rows as padding, which is no resampling.
    if len(rows) < len(drawn) and not isinstance(sampler, td.DistributedSampler):
        warnings.warn(_RESAMPLES.format("a row that it repeats is read once"), stacklevel=2)
    return rows


def tensors_of(dataset: Any) -> tuple[tuple[Tensor, ...], Tensor] | None:
    """The tensors behind a TensorDataset or a Subset of one, and the dataset's rows in them."""
    getter = getattr(type(dataset), "__getitem__", None)
    if getter is td.TensorDataset.__getitem__:
        return dataset.tensors, torch.arange(len(dataset))
    if getter is td.Subset.__getitem__ and (inner := tensors_of(dataset.dataset)):
        return inner[0], inner[1][torch.as_tensor(dataset.indices, dtype=torch.int64)]
    return None


def in_order(loader: td.DataLoader[Any], rows: Tensor) -> td.DataLoader[Any]:
    """The loader's batches of these rows, none dropped."""
    if type(loader.batch_sampler) is td.BatchSampler:
        batches = [part.tolist() for part in rows.split(loader.batch_sampler.batch_size)]
    else:
        batches = _own_batches(loader, set(rows.tolist()))
    return _like(loader, batch_sampler=[batch for batch in batches if batch])


def _own_batches(loader: Any, wanted: set[int]) -> list[list[int]]:
    """Keep a custom batch sampler's batches, since only those rows may be able to collate."""
    batches = []
    with undisturbed(loader):
        for drawn in loader.batch_sampler:
            batches.append(sorted(wanted.intersection(map(int, drawn))))
            wanted.difference_update(batches[-1])
    return sorted(batches) + [[row] for row in sorted(wanted)]


def without_drop_last(data: Any) -> Any:
    streams = isinstance(data, td.DataLoader) and isinstance(data.dataset, td.IterableDataset)
    return _like(data, batch_size=data.batch_size) if streams and data.drop_last else data


def _like(loader: td.DataLoader[Any], **batching: Any) -> td.DataLoader[Any]:
    return td.DataLoader(
        loader.dataset,
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
        multiprocessing_context=loader.multiprocessing_context,
        timeout=loader.timeout,
        **batching,
    )


@contextmanager
def undisturbed(loader: Any) -> Iterator[None]:
    """Put back a loader's own generators, which the user's training may share."""
    sampler = getattr(loader, "batch_sampler", None)
    owners = [loader, getattr(loader, "sampler", None), sampler, getattr(sampler, "sampler", None)]
    generators = [getattr(owner, "generator", None) for owner in owners]
    states = [(g, g.get_state()) for g in generators if isinstance(g, torch.Generator)]
    try:
        yield
    finally:
        for generator, state in states:
            generator.set_state(state)
