"""A pandas, Polars or Arrow table, read by name."""

import difflib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from torch import Tensor

from omnitorch._core import checks
from omnitorch._frames.arrays import read_column
from omnitorch._frames.column import Column, Kind, Scale, as_numbers, refuse
from omnitorch._messages import TableError, listed, quoted

_TRIED_ROWS = 64


def is_frame(x: Any) -> bool:
    # The first test spares tensors the second, which asks every library in turn.
    return hasattr(type(x), "columns") and (
        nw.dependencies.is_pandas_dataframe(x)
        or nw.dependencies.is_polars_dataframe(x)
        or nw.dependencies.is_polars_lazyframe(x)
        or _is_batch(x)
        or isinstance(nw.from_native(x, pass_through=True), nw.DataFrame)
    )


def _is_batch(x: Any) -> bool:
    arrow = nw.dependencies.get_pyarrow()
    return arrow is not None and isinstance(x, arrow.RecordBatch)


class Frame:
    """The user's table, which is never changed. Its columns' names are taken as text."""

    def __init__(self, native: Any) -> None:
        if nw.dependencies.is_polars_lazyframe(native):
            raise TypeError("the frame is lazy: call its collect() first")
        self.native = nw.dependencies.get_pyarrow().table(native) if _is_batch(native) else native
        self._pandas = nw.dependencies.is_pandas_dataframe(native)
        keys = native.columns.tolist() if self._pandas else getattr(native, "column_names", None)
        self._keys = list(native.columns) if keys is None else keys
        self.names = list(map(str, self._keys))
        self.shape = (len(native), len(self.names))
        self._places = {name: place for place, name in enumerate(self.names)}

    def __len__(self) -> int:
        return self.shape[0]

    def __reduce__(self) -> Any:
        return Frame, (self.native,)

    def __getitem__(self, rows: np.ndarray | slice) -> "Frame":
        if isinstance(rows, slice) and rows.indices(len(self)) == (0, len(self), 1):
            return self
        if self._pandas:
            return Frame(self.native.iloc[rows])
        if isinstance(rows, slice) and rows.step not in (None, 1):
            rows = np.arange(len(self))[rows]
        return Frame(self._table[rows].to_native())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.native, dtype)

    @cached_property
    def _table(self) -> Any:
        return nw.from_native(self.native, eager_only=True)

    @property
    def index(self) -> Any:
        """The rows' labels, which only pandas has."""
        return self.native.index if self._pandas else None

    @property
    def is_unnamed(self) -> bool:
        """Whether its columns have only the numbers that pandas gives to an array's."""
        return self._keys == list(range(len(self._keys)))

    @property
    def repeats_names(self) -> bool:
        return len(self._places) < len(self.names)

    def place(self, name: str) -> int:
        if name not in self._places:
            self.require([name])
        if self.repeats_names and self.names.count(name) > 1:
            raise TableError(f"the frame has several columns called {quoted(name)}; rename them")
        return self._places[name]

    def require(self, names: Sequence[str]) -> None:
        if not (missing := [name for name in names if name not in self._places]):
            return
        # A file's reader trims the names in its header, and pandas' does not.
        self._places = {n.strip(): place for place, n in enumerate(self.names)} | self._places
        if missing := [name for name in missing if name not in self._places]:
            spare = [name for name in self.names if name not in set(names)]
            close = difflib.get_close_matches(missing[0], spare, n=1, cutoff=0.6)
            hint = f" (was it renamed {quoted(close[0])}?)" if close else ""
            raise TableError(
                f"the frame has no column {listed(missing)}{hint}; "
                f"its columns are {listed(self.names)}"
            )

    def series(self, name: str) -> Any:
        """A column as its library has it."""
        place = self.place(name)
        return self.native.iloc[:, place] if self._pandas else self.native[self._keys[place]]

    def column(self, name: str, wanted: Kind | None = None) -> Column:
        # Building a Series for each column would take most of the time of a one-row prediction.
        quick = getattr(self.native, "_get_column_array", None) if self._pandas else None
        return read_column(quick(self.place(name)) if quick else self.series(name), name)

    def scores(self, name: str, scale: Scale) -> np.ndarray:
        column = self.column(name)
        values = as_numbers(column, name).astype(np.float64)
        refuse(column, name, np.isnan(values), "is not a score")
        if scale == "logits":
            return np.exp(-np.logaddexp(0, -values))
        top = 100 if scale == "percent" else 1
        refuse(column, name, (values < 0) | (values > top), f"is not a score from 0 to {top}")
        return values / top

    def select(self, names: Sequence[str]) -> "Frame":
        if list(names) == self.names:
            return self
        self.require(names)
        places = list(map(self.place, names))
        if self._pandas:
            return Frame(self.native.iloc[:, places])
        return Frame(self._table[:, places].to_native())

    def lend(self) -> Any:
        """The table for the user's code, which may add or replace columns."""
        if self._pandas:
            return self.native.copy(deep=False)
        return self.native.clone() if hasattr(self.native, "clone") else self.native

    def as_tensor(self) -> Tensor:
        """All columns by position, in the type that NumPy gives them."""
        try:
            return checks.convert(self.native, "x")
        except ValueError:
            columns = [as_numbers(self.column(name), name) for name in self.names]
            return checks.convert(np.stack(columns, axis=1), "x")

    def plain(self) -> Any:
        """A tensor if it holds only numbers, and otherwise the user's own table."""
        try:
            if len(self) > _TRIED_ROWS:  # since a table with text is slow to fail
                checks.convert(self[:_TRIED_ROWS].native, "x")
            return checks.convert(self.native, "x")
        except ValueError:
            return self.lend()


class _Record(Frame):
    """Arrow arrays by name. They become a pandas frame only for code that needs one."""

    def __init__(self, arrays: dict[str, Any]) -> None:
        self._arrays, self._pandas = arrays, True
        self._keys = self.names = list(arrays)
        self.shape = (len(next(iter(arrays.values()), ())), len(arrays))
        self._places = {name: place for place, name in enumerate(arrays)}

    @cached_property
    def native(self) -> Any:
        return nw.dependencies.get_pyarrow().table(self._arrays).to_pandas()

    @property
    def index(self) -> None:
        return None

    def column(self, name: str, wanted: Kind | None = None) -> Column:
        return read_column(self._arrays[self.names[self.place(name)]], name)


def frame_of(record: Any) -> Frame:
    """A frame from names and their values: a column for each, or one row's."""
    import pyarrow as pa  # here, so that serving tensors loads no table library

    def column(value: Any) -> Any:
        value = value.numpy(force=True) if isinstance(value, Tensor) else value
        return value if np.ndim(value) else [value[()] if isinstance(value, np.ndarray) else value]

    columns = {str(name): column(value) for name, value in record.items()}
    checks.same_length(**columns)
    arrays = {name: pa.array(values, from_pandas=True) for name, values in columns.items()}
    return _Record(arrays)
