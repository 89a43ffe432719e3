"""Turning users' inputs into tensors, with errors that name the cause."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch._core.devices import has_float64
from omnitorch._core.stored import tracing

TWO_LOGITS = "; for a binary model with two logits, pass logits.softmax(1)[:, 1]"
_MOST_DENSE_VALUES = 2**27
_EXACT_IN_FLOAT = 2**24


def is_sparse(values: Any, *, tensors: bool = False) -> bool:
    """Whether it is one of SciPy's sparse matrices or, with ``tensors``, one of torch's."""
    if isinstance(values, Tensor):
        return tensors and values.layout != torch.strided
    return hasattr(type(values), "tocsr")


def check_density(values: Any, name: str) -> None:
    """Refuse a sparse matrix or tensor whose dense form would not fit in memory."""
    if is_sparse(values, tensors=True) and math.prod(shape := values.shape) > _MOST_DENSE_VALUES:
        raise ValueError(
            f"{name} is a sparse matrix of shape {tuple(shape)}, too large to make dense: pass "
            "fewer rows at a time or, in a fit, say with features= what the hypotheses should see, "
            "such as a fitted TruncatedSVD's transform"
        )


def _dense(values: Any, name: str) -> np.ndarray:
    check_density(values, name)
    return values.toarray()


def convert(values: Any, name: str) -> Tensor:
    """Any array-like as a tensor of real numbers, which may share its memory and may hold NaN."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise ValueError(f"{name} must be real numbers, not {values.dtype}")
        return values.to_dense() if values.layout != torch.strided else values
    if values is None:
        raise ValueError(f"{name} is None; it must be a tensor, an array or a list of numbers")
    if is_sparse(values):
        values = _dense(values, name)
    try:
        if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
            return torch.stack([torch.as_tensor(row) for row in values])
        array = np.asarray(values)
        if array.dtype == object:
            if hasattr(values, "to_numpy"):  # pandas' own missing value does not convert to float
                values = values.astype("Float64")
                array = values.to_numpy(dtype=np.float64, na_value=np.nan)
            array = array.astype(np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        if callable(values):
            kind = type(values).__name__
            raise ValueError(f"{name} must be numbers, not a {kind}: pass its output") from None
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{name} must be numbers, not values of type {array.dtype}")
    dtype = array.dtype.newbyteorder("=")
    if dtype.itemsize > 8 or dtype == np.uint64:
        dtype = np.dtype(np.float64)
    elif dtype.kind == "u" and dtype.itemsize > 1:  # torch has few operations on these
        dtype = np.dtype(np.int64)
    array = np.require(array, dtype, ["C", "W"])
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def flatten(values: Tensor, name: str, pair_advice: str = "") -> Tensor:
    """(N,), (N, 1) or one number as (N,). The advice is for a shape of (N, 2)."""
    if values.ndim > 2 or (values.ndim == 2 and values.shape[1] != 1):
        advice = pair_advice if values.shape[1:] == (2,) else ""
        raise ValueError(
            f"{name} must have shape (N,) or (N, 1), not {tuple(values.shape)}{advice}"
        )
    return values.reshape(-1)


def first_where(values: Tensor, wrong: Tensor) -> str:
    """The first offending value and its row, for a message."""
    place = tuple(torch.atleast_1d(wrong).nonzero()[0].tolist())
    return f"{torch.atleast_1d(values)[place].item():.9g} in row {place[0]}"


def extent(values: Tensor, name: str) -> tuple[float, float]:
    """The least and the greatest value, (0, 0) if there is none. Refuses NaN."""
    if values.numel() == 0:
        return 0.0, 0.0
    low, high = (float(end) for end in torch.aminmax(values.detach()))
    if low != low or high != high:
        row = int(torch.atleast_1d(values).isnan().nonzero()[0, 0])
        raise ValueError(f"{name} contains NaN, first in row {row}")
    return low, high


def within(values: Tensor, name: str, low: float, high: float, advice: str = "") -> Tensor:
    """Refuse NaN and values outside [low, high]."""
    least, greatest = extent(values, name)
    if least < low or greatest > high:
        found = first_where(values, (values < low) | (values > high))
        raise ValueError(f"{name} must lie in [{low:g}, {high:g}], but found {found}{advice}")
    return values


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor, array, pandas object or list as a tensor of the same shape, without NaN."""
    tensor = convert(values, name)
    if tensor.is_floating_point():
        extent(tensor, name)
    return tensor


def as_column(values: Any, name: str) -> Tensor:
    """One number per row, as (N,)."""
    return flatten(as_tensor(values, name), name)


def as_labels(values: Any, name: str = "target") -> Tensor:
    """Outcomes as (N,) booleans."""
    column = flatten(convert(values, name), name).detach()
    if column.dtype == torch.bool:
        return column
    low, high = extent(column, name)
    if low < 0 or high > 1 or (column.is_floating_point() and extent(column.frac(), name)[1] > 0):
        found = first_where(column, (column != 0) & (column != 1))
        raise ValueError(f"{name} must hold only the labels 0 and 1, but found {found}")
    return column.bool()


def as_target(values: Any, name: str = "target") -> Tensor:
    """Outcomes as (N,) float32 zeros and ones."""
    return as_labels(values, name).float()


def as_floats(values: Tensor) -> Tensor:
    """Float64 stays; everything else becomes float32."""
    return values if values.dtype == torch.float64 else values.float()


def as_double(values: Tensor) -> Tensor:
    """Float64, on the CPU if the device has no such type."""
    return (values if has_float64(values.device) else values.cpu()).double()


def as_weights(values: Any, name: str = "weights") -> Tensor:
    """Row weights as (N,) finite floats that are not negative."""
    column = as_floats(flatten(convert(values, name), name).detach())
    low, high = extent(column, name)
    if low < 0:
        found = first_where(column, column < 0)
        raise ValueError(f"{name} must not be negative, but found {found}")
    if high == float("inf"):
        raise ValueError(f"{name} must be finite, but found {first_where(column, column.isinf())}")
    return column


def as_probabilities(values: Any, name: str, from_logits: bool = False) -> Tensor:
    """Probabilities as (N,) floats. Logits are converted in float64; they may be infinite."""
    column = flatten(convert(values, name), name).detach()
    if not from_logits:
        advice = "; if these are logits, pass from_logits=True"
        return within(as_floats(column), name, 0, 1, advice)
    extent(column, name)
    # The last bit of torch.sigmoid depends on the position in the batch, which would split ties.
    return as_double(column).neg().exp_().add_(1).reciprocal_()


def same_length(**named_tensors: Any) -> None:
    """Refuse inputs with different numbers of rows. None is skipped."""
    lengths = {
        name: values.shape[0] if is_sparse(values) else len(values)
        for name, values in named_tensors.items()
        if values is not None
    }
    if len(set(lengths.values())) > 1:
        counts = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"mismatched lengths: the numbers of rows differ ({counts})")


def check_count(name: str, value: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int) or value < 1:
        raise ValueError(f"{name} must be a whole number of at least 1, got {value!r}")
    return value


def as_matrix(values: Any, name: str, *, double: bool | None = False) -> Tensor:
    """(N, ...) finite numbers as (N, d) floats. Double precision is kept, for large offsets.

    Integers become float64 if ``double``, or, if that is None, where float32 would round them.
    """
    matrix = convert(values, name)
    if matrix.dtype in (torch.int32, torch.int64):
        if double is None and not tracing():
            double = max(map(abs, extent(matrix, name))) > _EXACT_IN_FLOAT
        matrix = as_double(matrix) if double else matrix
    matrix = as_floats(matrix)
    if matrix.ndim == 0:
        raise ValueError(f"{name} must have one row for each example, but is a single number")
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix.flatten(1)
    if not tracing() and not np.isfinite(extent(matrix, name)).all():
        raise ValueError(f"{name} must be finite, but found {first_where(matrix, matrix.isinf())}")
    return matrix
