"""A table's columns as one float matrix: the scores, then group indicators, then features.

It is the ``x`` of `TableDataModule`, and what the command line's base network reads.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import numpy as np

from omnitorch._frames.column import Source
from omnitorch._frames.fields import (
    Bands,
    Category,
    Logit,
    Scaled,
    Score,
    field_from_json,
    field_to_json,
)
from omnitorch._messages import TableError, quoted

VERSION = 1
MOST_WIDTH = 20_000
_PARTS = ("score", "groups", "features")

MatrixField = Score | Scaled | Category | Bands


def width_of(field: MatrixField) -> int:
    if isinstance(field, Category | Bands):
        return len(field.levels)
    return 1 + (isinstance(field, Scaled) and field.flag)


@dataclass(frozen=True)
class Matrix:
    score: list[MatrixField]  # A field for each output, or none.
    groups: list[MatrixField]
    features: list[MatrixField]

    def __post_init__(self) -> None:
        if (width := self.edges[-1]) > MOST_WIDTH:
            raise TableError(
                f"the columns encode to {width:,} numbers a row, and the limit is "
                f"{MOST_WIDTH:,}; leave some out"
            )

    @property
    def fields(self) -> list[MatrixField]:
        return self.score + self.groups + self.features

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(field.name for field in self.fields))

    @cached_property
    def edges(self) -> list[int]:
        """Where the score, the groups and the features end."""
        return list(accumulate(sum(map(width_of, getattr(self, part))) for part in _PARTS))

    @cached_property
    def placed(self) -> list[tuple[MatrixField, int]]:
        """Each field, and its first column."""
        starts = accumulate(map(width_of, self.fields), initial=0)
        return list(zip(self.fields, starts, strict=False))

    def encode(self, source: Source) -> np.ndarray:
        x = np.zeros((len(source), self.edges[-1]), dtype=np.float32)
        for field, start in self.placed:
            if isinstance(field, Logit):
                x[:, start] = field.read(source)
            elif isinstance(field, Score):
                x[:, start] = source.scores(field.name, field.scale)
            elif isinstance(field, Scaled):
                (values,) = field.read(source)
                x[:, start] = np.where(np.isnan(values), field.scale(field.median), values)
                if field.flag:
                    x[:, start + 1] = np.isnan(values)
            else:
                indicate(field.codes_of(field.read(source)), x[:, start:])
        return x

    def to_json(self) -> dict[str, Any]:
        parts = {part: list(map(field_to_json, getattr(self, part))) for part in _PARTS}
        return {"version": VERSION} | parts

    @classmethod
    def from_json(cls, stored: Any) -> Self:
        try:
            if (version := stored["version"]) == VERSION:
                return cls(*([field_from_json(**item) for item in stored[p]] for p in _PARTS))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise TableError(f"the predictor's column encoding is damaged: {error}") from None
        raise TableError(
            f"the predictor's column encoding has version {quoted(version)}, and this omnitorch "
            f"reads version {VERSION}; upgrade omnitorch"
        )


def indicate(codes: np.ndarray, out: np.ndarray) -> None:
    """Put a 1 in each row's column. A row whose code is −1 keeps its zeros."""
    known = np.flatnonzero(codes >= 0)
    out[known, codes[known]] = 1
