"""A column of NumPy, pandas, Polars or Arrow as a `Column`."""

from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from omnitorch._core import checks
from omnitorch._frames.column import Column, as_labels, label_of
from omnitorch._messages import TableError, quoted

_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def read_column(values: Any, name: str) -> Column:
    """One value for each row, in any container."""
    if type(values) is np.ndarray and values.ndim == 1 and values.dtype.kind in "biuf":
        return Column("number", values)  # the usual case, ahead of the slower tests
    if isinstance(values, Tensor):
        values = (checks.as_floats(values) if values.is_floating_point() else values).numpy(
            force=True
        )
    elif isinstance(values, list | tuple | range):
        values = np.fromiter(values, object, len(values))
    elif hasattr(values, "iloc") or hasattr(values, "get_indexer"):  # a Series or an Index
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    elif hasattr(values, "to_arrow"):  # Polars
        values = values.to_arrow()
    if hasattr(values, "to_dense"):  # pandas' sparse type
        values = values.to_dense()
    if isinstance(values, np.ma.MaskedArray):
        return _from_arrow(values, name)
    if isinstance(values, np.ndarray):
        values = values[:, 0] if values.shape[1:] == (1,) else values
        if values.ndim != 1:
            raise ValueError(f"{name} must have one value per row, not shape {values.shape}")
        if values.dtype.kind in "biuf":
            return Column("number", values)
        if values.dtype.kind == "M":
            return Column("date", values)
    if hasattr(values, "categories"):
        return _coded(values.codes, values.categories, name)
    return _from_arrow(values, name)


def _coded(codes: np.ndarray, levels: Any, name: str) -> Column:
    """A category from its codes, which are −1 for a gap."""
    if len(codes) < len(levels):  # so that one row does not pay for 100,000 levels
        used, places = np.unique(codes.clip(0), return_inverse=True)
        codes, levels = np.where(codes < 0, -1, places), levels.take(used)
    own = as_labels(read_column(levels, name))
    places = np.append(own.values, len(own.labels)).astype(np.int32)
    return Column("category", places[codes], [*own.labels, ""])


def _from_arrow(values: Any, name: str) -> Column:
    import pyarrow as pa  # here, so that serving tensors loads no table library

    array = values
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            array = pa.array(values, from_pandas=True)
        except (pa.ArrowException, TypeError, OverflowError):
            return _from_objects(values, name)
    if isinstance(array, pa.ChunkedArray):
        if pa.types.is_string(array.type):  # whose offsets could overflow in one chunk
            array = array.cast(pa.large_string())
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    kind, types = array.type, pa.types
    if types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        coded = array.dictionary_encode(null_encoding="encode")
        labels = coded.dictionary.to_pylist()
        if coded.dictionary.null_count:
            labels[labels.index(None)] = ""
        return Column("category", coded.indices.to_numpy(), labels)
    if types.is_dictionary(kind):
        codes = array.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        return _coded(codes, array.dictionary, name)
    if types.is_integer(kind) or types.is_boolean(kind):
        if not array.null_count:
            return Column("number", array.to_numpy(zero_copy_only=False))
        filled = array.fill_null(False if types.is_boolean(kind) else 0)
        return Column("number", np.asarray(filled), gaps=np.asarray(array.is_null()))
    if types.is_floating(kind):
        return Column("number", array.to_numpy(zero_copy_only=False))
    if types.is_decimal(kind):
        return Column("number", np.asarray(array.cast(pa.float64())))
    if types.is_timestamp(kind) or types.is_date(kind):
        times = array.to_numpy(zero_copy_only=False)
        return Column("date", times, zone=getattr(kind, "tz", None))
    if types.is_duration(kind) or types.is_time(kind):  # as seconds
        ticks = array.view(pa.int32() if kind.bit_width == 32 else pa.int64())
        return Column("number", np.asarray(ticks) / _PER_SECOND[kind.unit])
    return _from_objects(array.to_pylist() if array is values else values, name)


def _from_objects(values: Any, name: str) -> Column:
    """Values of mixed or unusual types are labels, by their text, unless all are numbers."""
    seen: dict[Any, int] = {}
    try:
        codes = np.array([seen.setdefault(value, len(seen)) for value in values], dtype=np.int32)
    except TypeError as error:
        raise TableError(
            f"column {quoted(name)} holds neither numbers, labels nor dates ({error}); "
            "spread it over several columns, or leave it out"
        ) from None
    if all(_is_gap(value) or _fits_float(value) for value in seen):
        numbers = [np.nan if _is_gap(value) else float(value) for value in seen]
        return Column("number", np.array(numbers, dtype=np.float64)[codes])
    return Column("category", codes, ["" if _is_gap(v) else _label(v) for v in seen])


def _fits_float(value: Any) -> bool:
    return isinstance(value, Real | np.bool_) and float(value) == value


def _label(value: Any) -> str:
    # The text of a tuple would tell NumPy's 1 from Python's, which are equal.
    return str(tuple(map(_label, value))) if isinstance(value, tuple) else label_of(value)


def _is_gap(value: Any) -> bool:
    with suppress(TypeError):  # pandas' NA is neither equal nor unequal to itself
        return value is None or bool(value != value)
    return True
