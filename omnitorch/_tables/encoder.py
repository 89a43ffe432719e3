"""A table's columns as one float matrix: the score, then group indicators, then features."""

from dataclasses import asdict, dataclass
from typing import Any, Self, get_args

import numpy as np

from omnitorch._messages import TableError, listed, note, quoted
from omnitorch._tables import limits
from omnitorch._tables.columns import Scale, kind_of, read_scores
from omnitorch._tables.fields import Bands, Category, Number, Selection, learn_groups
from omnitorch._tables.reader import UNNAMED
from omnitorch._tables.table import Table

VERSION = 1


@dataclass(frozen=True)
class Score:
    name: str
    scale: Scale

    def __post_init__(self) -> None:
        if self.scale not in get_args(Scale):
            raise ValueError(f"scale must be one of {listed(get_args(Scale))}, not {self.scale!r}")

    @property
    def width(self) -> int:
        return 1

    def write(self, table: Table, out: np.ndarray) -> None:
        out[:, 0] = read_scores(table, self.name, self.scale, "a fit with --data.scale")


Field = Score | Number | Category | Bands
# These names and the classes' attributes are the stored format.
_KINDS: dict[str, type[Field]] = {
    "score": Score,
    "number": Number,
    "category": Category,
    "bands": Bands,
}


@dataclass(frozen=True)
class Encoder:
    score: list[Field]  # One field or none.
    groups: list[Field]
    features: list[Field]

    @classmethod
    def learn(
        cls,
        table: Table,
        seen: Selection,
        *,
        score: Score | None,
        groups: list[str],
        features: list[str],
        categorical: list[str],
    ) -> Self:
        """Types come from all rows; medians, spreads and categories from the rows ``seen``."""
        as_text = set(map(table.find, categorical))
        grouped = learn_groups(table, groups, categorical)
        indicated = {group.name for group in grouped if isinstance(group, Category)}
        fields: list[Field] = []
        # Sorted, so that the order of a file's columns does not change the predictor.
        for name in sorted(set(map(table.find, features)), key=lambda n: (n.casefold(), n)):
            kind = "category" if name in as_text else kind_of(table, name)
            if kind == "date":
                note(f"column {quoted(name)} is left out: it holds dates, which will not recur")
            elif kind == "empty":
                note(f"column {quoted(name)} is left out: it has no values")
            elif kind == "number" or name not in indicated:
                field = (Number if kind == "number" else Category).learn(table, name, seen)
                fields += [field] if field.width else []
        for kinds, title in ((Number, "numeric"), (Category, "categorical")):
            if names := [field.name for field in fields if isinstance(field, kinds)]:
                note(f"{title} features: {listed(names)}")
        return cls([score] if score else [], [*grouped], fields)

    def __post_init__(self) -> None:
        if (width := self.edges[-1]) > limits.ENCODED_WIDTH:
            raise TableError(
                f"the columns encode to {width:,} numbers a row, and the limit is "
                f"{limits.ENCODED_WIDTH:,}; leave some out"
            )
        if not width:
            raise TableError("there is no score, group or feature column to predict from")

    @property
    def fields(self) -> list[Field]:
        return self.score + self.groups + self.features

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(field.name for field in self.fields))

    @property
    def edges(self) -> list[int]:
        """Where the score, the groups and the features end in the matrix."""
        parts = (self.score, self.groups, self.features)
        return np.cumsum([sum(field.width for field in part) for part in parts]).tolist()

    def encode(self, table: Table) -> np.ndarray:
        x = np.zeros((len(table), self.edges[-1]), dtype=np.float32)
        start = 0
        for field in self.fields:
            field.write(table, x[:, start : start + field.width])
            start += field.width
        return x

    def attach(self, predictor: Any) -> None:
        """Make this encoding travel in the predictor's file."""
        predictor._extras["table"] = self.to_json()

    @classmethod
    def of(cls, predictor: Any) -> Self:
        return cls.from_json(predictor._extras.get("table"))

    def to_json(self) -> dict[str, Any]:
        kinds = {field: kind for kind, field in _KINDS.items()}
        return {"version": VERSION} | {
            part: [{"kind": kinds[type(field)], **asdict(field)} for field in fields]
            for part, fields in vars(self).items()
        }

    @classmethod
    def from_json(cls, stored: Any) -> Self:
        def field(kind: str, name: str, **settings: Any) -> Field:
            if not isinstance(name, str):
                raise ValueError("a column's name is not text")
            return _KINDS[kind](name, **settings)

        if stored is None:
            raise TableError("the predictor has no column encoding: it was not fitted on a table")
        try:
            if (version := stored["version"]) == VERSION:
                parts = ("score", "groups", "features")
                return cls(*([field(**item) for item in stored[part]] for part in parts))
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise TableError(f"the predictor's column encoding is damaged: {error}") from None
        raise TableError(
            f"the predictor's column encoding has version {quoted(version)}, and this omnitorch "
            f"reads version {VERSION}; upgrade omnitorch"
        )


def other_columns(table: Table, taken: list[str]) -> list[str]:
    """The default features: every named column that has no other role."""
    names = set(table.names) - set(map(table.find, taken))
    if unnamed := sorted(name for name in names if name.startswith(UNNAMED)):
        note(f"left out for want of a name in the header: {listed(unnamed)}")
    return sorted(names.difference(unnamed))
