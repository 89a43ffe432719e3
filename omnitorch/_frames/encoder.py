"""The encoder that Python and the command line share: named columns to numbers and codes."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from omnitorch._frames.column import Column, Source, as_labels, number_in, refuse_infinite, tidied
from omnitorch._frames.fields import (
    Bands,
    Category,
    Coded,
    Number,
    Numeric,
    field_from_json,
    field_to_json,
)
from omnitorch._frames.learning import (
    Tell,
    check_group_count,
    learn_feature,
    learn_group,
    needs_double,
    with_amounts_read,
)
from omnitorch._frames.matrix import Matrix, indicate

_FIELDS = ("numbers", "categories", "groups")
AS_CATEGORY = "give it a categorical type"


@dataclass(frozen=True)
class EncodedFrame:
    """Rows as an `Encoder` has read them. They can be cut like a tensor."""

    encoder: "Encoder"
    numbers: Tensor
    codes: Tensor
    groups: Tensor
    tensor: Tensor | None = None
    """The rows for code that takes a tensor."""
    frame: Any = None
    """The rows for code that takes a frame."""

    @property
    def shape(self) -> tuple[int]:
        return (len(self),)

    def __len__(self) -> int:
        return self.numbers.shape[0]

    def __getitem__(self, rows: Any) -> "EncodedFrame":
        parts = (self.numbers, self.codes, self.groups, self.tensor, self.frame)
        return EncodedFrame(self.encoder, *(part if part is None else part[rows] for part in parts))  # type: ignore[arg-type]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.hstack([self.numbers.numpy(), self.codes.numpy()], dtype=dtype)


@dataclass(frozen=True)
class Encoder:
    """The field names are part of the file format."""

    columns: list[str]
    """Those of the fit's frame, in its order."""
    numbers: list[Numeric] = field(default_factory=list)
    categories: list[Coded] = field(default_factory=list)
    groups: list[Coded] = field(default_factory=list)
    numeric: bool = False
    """Whether all columns held numbers, so that a tensor can stand for the frame."""
    double: bool = False
    """Whether the numbers need float64."""
    matrix: Matrix | None = None
    """What a tensor holds instead, for a predictor that the command line has fitted."""
    room: dict[str, int] = field(default_factory=dict)
    """For a stream: the most levels that each category may come to have."""

    @classmethod
    def learn(
        cls,
        columns: list[str],
        read: Callable[[str], Column],
        tell: Tell,
        *,
        groups: Sequence[str] = (),
        features: bool = True,
        partial: bool = False,
    ) -> Self:
        """Choose the fields.

        Args:
            columns: The names.
            read: Gives a column, with all rows of the fit.
            tell: Gets a message for each column that is left out.
            groups: The columns that make groups.
            features: Whether the columns are the features.
            partial: Whether these rows are only the first of a stream.
        """
        grouped = [learn_group(name, read(name), tell, AS_CATEGORY) for name in groups]
        check_group_count(grouped)
        fields, numeric, double = [], features, False
        for name in columns if features else ():
            column = read(name)
            numeric = numeric and _holds_numbers(column)
            column = with_amounts_read(name, column)
            if own := learn_feature(name, column, tell, partial=partial):
                fields.append(own)
                double = double or (isinstance(own, Number) and needs_double(own, column))
        # Sorted, so that the columns' order does not change the predictor. But a frame of numbers
        # is the same as its tensor, whose order the user's own hypotheses may rely on.
        ordered = sorted(fields, key=lambda own: by_name(own.name))
        numbers = [own for own in (fields if numeric else ordered) if not isinstance(own, Category)]
        categories: list[Coded] = [own for own in ordered if isinstance(own, Category)]
        return cls(columns, [*numbers], categories, grouped, numeric, double)

    @cached_property
    def names(self) -> list[str]:
        """The columns that it reads."""
        names = [own.name for part in _FIELDS for own in getattr(self, part)]
        return list(dict.fromkeys([*names, *(self.matrix.names if self.matrix else ())]))

    @cached_property
    def titles(self) -> list[str]:
        """A name for each column of the numbers."""
        return [title for own in self.numbers for title in own.titles]

    @cached_property
    def group_widths(self) -> list[int]:
        return [max(len(own.levels), self.room_of(own)) for own in self.groups]

    def room_of(self, own: Coded) -> int:
        return 0 if isinstance(own, Bands) else self.room.get(own.name, 0)

    def encode(self, source: Source) -> EncodedFrame:
        # Whole columns are written side by side in memory and then transposed, which is quicker.
        rows = len(source)
        numbers = np.empty((len(self.titles), rows), np.float64 if self.double else np.float32)
        with np.errstate(over="ignore"):
            for place, values in enumerate(v for own in self.numbers for v in own.read(source)):
                numbers[place] = values
        if np.isinf(numbers).any():
            for own in self.numbers:
                for values in own.read(source):
                    refuse_infinite(source.column(own.name, "number"), own.name, values)
            numbers = numbers.clip(np.finfo(np.float32).min, np.finfo(np.float32).max)
        codes = np.empty((len(self.categories), rows), np.int64)
        for place, category in enumerate(self.categories):
            codes[place] = category.codes_of(category.read(source))
        groups, start = np.zeros((rows, sum(self.group_widths)), np.float32), 0
        for group, width in zip(self.groups, self.group_widths, strict=True):
            indicate(group.codes_of(group.read(source)), groups[:, start:])
            start += width
        return EncodedFrame(
            self,
            torch.from_numpy(numbers).T.contiguous(),
            torch.from_numpy(codes).T.contiguous(),
            torch.from_numpy(groups),
            None if self.matrix is None else torch.from_numpy(self.matrix.encode(source)),
        )

    def grown(self, source: Source) -> "Encoder":
        """With the source's new levels, as far as there is room for them."""

        def grow(own: Coded) -> Coded:
            if isinstance(own, Bands) or (free := self.room_of(own) - len(own.labels)) <= 0:
                return own
            found = tidied(own.labelled(own.read(source)))
            new = [label for label in found.labels if own.find(label) < 0]
            return replace(own, labels=[*own.labels, *new[:free]]) if new else own

        categories, groups = list(map(grow, self.categories)), list(map(grow, self.groups))
        same = (categories, groups) == (self.categories, self.groups)
        return self if same else replace(self, categories=categories, groups=groups)

    def to_json(self) -> str:
        state = {name: getattr(self, name) for name in ("columns", "numeric", "double", "room")}
        state |= {part: list(map(field_to_json, getattr(self, part))) for part in _FIELDS}
        return json.dumps(state | {"matrix": self.matrix and self.matrix.to_json()})

    @classmethod
    def from_json(cls, text: str) -> Self:
        state = json.loads(text)
        state |= {part: [field_from_json(**item) for item in state[part]] for part in _FIELDS}
        return cls(**state | {"matrix": state["matrix"] and Matrix.from_json(state["matrix"])})


def by_name(name: str) -> tuple[str, str]:
    return name.casefold(), name


def _holds_numbers(column: Column) -> bool:
    if column.kind != "category":
        return column.kind == "number"
    return all(number_in(label) is not None for label in as_labels(column).labels)
