"""Tests given as a matrix or as labels, behind one way of summing over them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch._frames import Column, Frame, is_frame
from omnitorch._measures.predictions import Name, Predictions

_ENTRIES = 2**18  # entries of a matrix that are in float64 at one time


@dataclass
class Tests:
    """K named functions of the row: an (N, K) matrix, or (N,) codes of K disjoint groups."""

    names: list[Name]
    values: Tensor

    def sums(self, amounts: Tensor, power: int = 1, absolute: bool = False) -> Tensor:
        """Σ test ** power · amount over the rows, for each test and any column of `amounts`."""
        sums = amounts.new_zeros(len(self.names), *amounts.shape[1:])
        if self.values.ndim == 1 and amounts.ndim > 1:
            return sums.index_add_(0, self.values, amounts)
        if self.values.ndim == 1:
            return sums.scatter_add_(0, self.values, amounts)
        step = max(1, _ENTRIES // len(self.names))
        for block, part in zip(self.values.split(step), amounts.split(step), strict=True):
            block = block.double().abs() if absolute else block.double()
            sums += (block if power == 1 else block**power).T @ part
        return sums

    def nonzero(self) -> "Tests":
        return self if self.values.ndim == 1 else Tests(self.names, self.values != 0)

    def indicators(self) -> Tensor:
        """Which tests take only the values 0 and 1."""
        if self.values.ndim == 1:
            return torch.ones(len(self.names), dtype=torch.bool)
        return (self.values == (self.values != 0)).all(0)


def read_tests(rows: Predictions, tests: Any, name: str = "tests") -> Tests:
    names, matrix = rows.named_columns(tests, name)
    return Tests(names, checks.within(matrix, name, -1, 1))


def group_columns(rows: Predictions, groups: Any) -> Any:
    """Columns as a mapping from their names. A matrix of memberships stays as it is."""
    groups = rows.ordered(groups, "groups")
    if is_frame(groups):
        frame = Frame(groups)
        return {name: frame.series(name) for name in frame.names}
    if isinstance(groups, Mapping):
        return groups
    nested = isinstance(groups, list | tuple) and groups and np.ndim(groups[0]) > 0
    named = nested and all(isinstance(getattr(own, "name", None), str) for own in groups)
    if named and any(np.asarray(own).dtype.kind not in "biuf" for own in groups):
        return {own.name: own for own in groups}
    if nested or getattr(groups, "ndim", 1) > 1:
        return groups
    return {getattr(groups, "name", None) or "group": groups}


def read_groups(rows: Predictions, groups: Any) -> list[Tests]:
    """A matrix of memberships, one column of labels, or a mapping from names to columns."""
    groups = group_columns(rows, groups)
    if not isinstance(groups, Mapping):
        return [read_tests(rows, groups, "groups")]
    if not groups:
        raise ValueError("groups is empty: it needs at least one column")
    return [_read_column(rows, str(name), column) for name, column in groups.items()]


def _read_column(rows: Predictions, name: str, column: Any) -> Tests:
    """Booleans are one group. Anything else is labels, with a group for each."""
    if isinstance(column, Column):
        used, codes = np.unique(column.values, return_inverse=True)
        return _by_label(rows, name, codes, [column.labels[place] for place in used])
    if isinstance(column, Tensor):
        column = column.detach().cpu()
        column = (checks.as_floats(column) if column.is_floating_point() else column).numpy()
    if not hasattr(column, "ndim"):
        column = np.asarray(column)
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim != 1:
        raise ValueError(f"group {name!r} must have one value per row, not shape {column.shape}")
    if column.dtype == bool:
        return read_tests(rows, {name: column}, f"group {name!r}")
    return _by_label(rows, name, *_factorize(column))


def _by_label(rows: Predictions, name: str, codes: np.ndarray, labels: list[Any]) -> Tests:
    # Labels that print alike, such as None and NaN, are one group.
    places: dict[Name, int] = {}
    merged = [places.setdefault(f"{name}={_label(label)}", len(places)) for label in labels]
    codes = np.array(merged, dtype=np.int64)[codes]
    return Tests(list(places), rows.aligned(torch.from_numpy(codes), f"group {name!r}"))


def _factorize(column: Any) -> tuple[np.ndarray, list[Any]]:
    if hasattr(column, "factorize"):  # pandas gives missing values the code -1
        codes, labels = column.factorize()
        return codes, [*labels, None] if (codes < 0).any() else list(labels)
    if column.dtype == object:
        seen: dict[Any, int] = {}
        found = [seen.setdefault(label, len(seen)) for label in column]
        return np.array(found, dtype=np.int64), list(seen)
    labels, codes = np.unique(column, return_inverse=True)
    return codes, list(labels)


def _label(label: Any) -> str:
    if isinstance(label, float | np.floating):
        if np.isnan(label):
            return "(missing)"
        return str(int(label)) if float(label).is_integer() else str(label)
    return "(missing)" if label is None else str(label)
