"""Giving new rows the library and the types that the user's code met in the fit."""

import json
from dataclasses import asdict, dataclass
from typing import Any, Self

import narwhals.stable.v2 as nw

from omnitorch._frames.frame import Frame


@dataclass(frozen=True)
class Style:
    """The field names are part of the file format."""

    library: str
    levels: dict[str, list[Any]]
    """Of pandas' categorical columns, in the order that gives their codes."""
    ordered: list[str]
    numbers: list[str]

    @classmethod
    def of(cls, frame: Frame) -> Self:
        library = _library(frame.native)
        if library != "pandas" or frame.repeats_names:
            return cls(library, {}, [], [])
        types = dict(zip(frame.names, frame.native.dtypes, strict=True))
        levels = {n: own.categories.tolist() for n, own in types.items() if own == "category"}
        levels = {n: own for n, own in levels.items() if _fit_in_json(own)}
        numbers = [name for name, own in types.items() if own.kind in "iuf"]
        return cls(library, levels, [name for name in levels if types[name].ordered], numbers)

    def lend(self, frame: Frame) -> Any:
        """As `Frame.lend`. Levels that the fit did not see come last, so that no code moves."""
        table = frame.lend()
        if _library(table) != self.library and self.library in _CONVERSIONS:
            table = getattr(nw.from_native(table, eager_only=True), _CONVERSIONS[self.library])()
        if self.library != "pandas" or frame.repeats_names:
            return table
        for name, key, kind in zip(frame.names, table.columns, table.dtypes, strict=True):
            if name in self.levels:
                table[key] = self._categorical(name, table[key])
            elif kind.kind == "O" and name in self.numbers and table[key].isna().all():
                table[key] = float("nan")  # None alone has no numeric type
        return table

    def _categorical(self, name: str, values: Any) -> Any:
        levels, pandas = self.levels[name], nw.dependencies.get_pandas()
        if values.dtype == "category" and values.cat.categories.tolist() == levels:
            return values
        known = set(levels)
        unseen = [level for level in values.dropna().unique() if level not in known]
        return pandas.Categorical(values.astype(object), [*levels, *unseen], name in self.ordered)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls(**json.loads(text))


_CONVERSIONS = {"pandas": "to_pandas", "polars": "to_polars", "pyarrow": "to_arrow"}


def _library(table: Any) -> str:
    if nw.dependencies.is_pandas_dataframe(table):  # Narwhals refuses its repeated names
        return "pandas"
    return str(nw.from_native(table, eager_only=True).implementation.value)


def _fit_in_json(levels: list[Any]) -> bool:
    return all(isinstance(level, str | int | float) for level in levels)
