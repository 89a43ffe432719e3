"""Reading each batch's target for a task, and what the batches say about their classes."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch._data.classes import (
    ORDER_ADVICE,
    TASK_ADVICE,
    as_name,
    by_class,
    numbers_if_whole,
    titles_of,
)
from omnitorch._frames import Column, Frame, is_frame, read_column
from omnitorch._messages import listed, quoted
from omnitorch.typing import ClassName, Task

_LARGEST_NUMBER = 2**53


@dataclass
class Seen:
    """What the targets have shown while their classes were unknown."""

    forms: set[str] = field(default_factory=set)
    codes: dict[ClassName, int] = field(default_factory=dict)
    """Each name's provisional number."""
    orders: list[list[ClassName]] = field(default_factory=list)
    """Each distinct list of a categorical's levels, or of a frame's columns."""
    width: int | None = None
    """Of a matrix of zeros and ones."""
    score_titles: list[str] | None = None


@dataclass
class TargetReader:
    """Gives (N,) float32 if binary, (N,) int64 for classes, and (N, k) float32 for labels.

    Without ``classes``, names get provisional numbers, which `settle_classes` replaces.

    Attributes:
        learns: Whether that is allowed, as it is in a fit.
        inputs: How many parts of a tuple are the model's inputs.
    """

    task: Task = "binary"
    classes: list[ClassName] | None = None
    learns: bool = True
    inputs: int = 1
    seen: Seen = field(default_factory=Seen)

    def __call__(self, values: Any) -> Tensor:
        if self.task == "binary":
            return _binary(values)
        if self.task == "multilabel" or _is_matrix(values):
            return self._from_matrix(values)
        values = _one_column(values)
        levels = _levels(values)
        if levels and hasattr(values.dtype, "ordered"):  # pandas, whose levels may be of any type
            codes = getattr(values, "cat", values).codes
            _refuse_gaps(np.asarray(codes) < 0)
            values = np.array(levels, dtype=object)[np.asarray(codes)]
        column = read_column(values, "target")
        if column.kind == "date":
            raise ValueError("target must hold the numbers or the names of classes, not dates")
        if column.kind == "number":
            return self._from_numbers(column)
        return self._from_names(column, levels and [str(own) for own in levels if own != ""])

    def scores(self, values: Any) -> Any:
        """A frame of scores with its columns in the order of the classes, or of the first frame."""
        if self.task == "binary" or (titles := titles_of(values, "scores")) is None:
            return values
        if self.classes is None and self.seen.score_titles is None:
            self.seen.score_titles = titles
            if (numbers := numbers_if_whole(titles)) != titles and not self.seen.forms:
                self.classes = numbers
        return by_class(values, self.classes or self.seen.score_titles, "scores")

    def check_fit(self, target: Tensor, logits: Tensor) -> None:
        """Refuse a target that the base model's columns cannot hold."""
        if self.task == "binary" or not (count := logits.shape[1]):
            return
        width = len(self.classes) if self.classes else self.seen.width
        if width not in (None, count):
            raise ValueError(f"target has {width} columns, but the base model gives {count}")
        numbers = target.ndim == 1 and not self.seen.codes
        if numbers and (beyond := target >= count).any():
            raise ValueError(
                f"target has the label {checks.first_where(target, beyond)}, but the base model's "
                f"{count} columns are the classes 0 to {count - 1}; if not, {ORDER_ADVICE}"
            )

    def _note(self, form: str, order: list[ClassName] | None = None) -> None:
        if form in ("names", "named columns") and not self.learns:
            raise ValueError(f"before a fit, the target's names have no order: {ORDER_ADVICE}")
        self.seen.forms.add(form)
        if order and order not in self.seen.orders:
            self.seen.orders.append(order)

    def _code(self, name: ClassName) -> int:
        return self.seen.codes.setdefault(name, len(self.seen.codes))

    def _from_numbers(self, column: Column) -> Tensor:
        gaps = column.values != column.values if column.gaps is None else column.gaps
        _refuse_gaps(gaps)
        distinct, rows = np.unique(column.values, return_inverse=True)
        labels, classes = list(map(as_name, distinct)), self.classes
        if classes and not any(isinstance(name, str) for name in classes):
            return self._look_up(labels, rows, _places(classes), _among(classes))
        numbered = classes and numbers_if_whole(classes)
        if numbered and numbered not in (classes, list(range(len(numbered)))):
            raise ValueError(
                f"target holds numbers and the classes are the texts {listed(classes or ())}, so a "
                "number could be a name or a column: give both as text, or both as numbers"
            )
        if classes is None:
            self._note("numbers")
        count = len(classes) if classes else _LARGEST_NUMBER
        places = {n: int(n) for n in labels if isinstance(n, int) and 0 <= n < count}
        advice = f"0 to {count - 1}" if classes else f"0, 1, 2, ...; for others, {ORDER_ADVICE}"
        return self._look_up(labels, rows, places, f"classes are numbered {advice}")

    def _from_names(self, column: Column, levels: list[ClassName] | None) -> Tensor:
        used, rows = np.unique(column.values, return_inverse=True)
        labels: list[ClassName] = [column.labels[place] for place in used.tolist()]
        _refuse_gaps(np.array([not label for label in labels], dtype=bool)[rows])
        if self.classes is None:
            self._note("names", levels)
            return torch.tensor(list(map(self._code, labels)), dtype=torch.int64)[rows]
        return self._look_up(labels, rows, _places(self.classes, str), _among(self.classes))

    @staticmethod
    def _look_up(
        labels: list[ClassName], rows: np.ndarray, places: dict[Any, int], rule: str
    ) -> Tensor:
        codes = np.array([places.get(label, -1) for label in labels], dtype=np.int64)[rows]
        if (codes < 0).any():
            row = int(np.argmax(codes < 0))
            label = labels[rows[row]]
            shown = quoted(label) if isinstance(label, str) else label
            raise ValueError(f"target has the label {shown} in row {row}, but {rule}")
        return torch.from_numpy(codes)

    def _from_matrix(self, values: Any) -> Tensor:
        matrix, titles = _zeros_and_ones(values, self.task), titles_of(values, "target")
        places = self._columns(titles, matrix.shape[1]).to(matrix.device)
        if self.task == "multiclass":
            return places[matrix.argmax(1)]
        return matrix[:, places.argsort()]

    def _columns(self, titles: list[str] | None, width: int) -> Tensor:
        """The class of each of a matrix's columns. A one-hot frame may lack those without rows."""
        classes = self.classes
        if classes is None:
            self._note("named columns" if titles else "columns", list(titles or ()))
            if self.task == "multilabel" or not titles:
                if self.seen.width not in (None, width):
                    raise ValueError(f"target has {self.seen.width} columns, and then {width}")
                self.seen.width = width
            return torch.tensor(list(map(self._code, titles))) if titles else torch.arange(width)
        if width != len(classes) and (self.task == "multilabel" or not titles):
            raise ValueError(f"target has {width} columns, but {_among(classes)}")
        places = _places(classes, str)
        if not titles or (classes == list(range(width)) and places.keys().isdisjoint(titles)):
            return torch.arange(width)
        if others := [title for title in titles if title not in places]:
            raise ValueError(f"target has the column {listed(others)}, but {_among(classes)}")
        return torch.tensor([places[title] for title in titles])


def _binary(values: Any) -> Tensor:
    try:
        return checks.as_target(values)
    except ValueError as error:
        if "NaN" in str(error):
            raise
        raise ValueError(f"{error}; {TASK_ADVICE}") from None


def _is_matrix(values: Any) -> bool:
    if isinstance(values, list | tuple):
        first = values[0] if values else None
        return len(first) > 1 if isinstance(first, list | tuple) else _size(first) > 1
    return tuple(getattr(values, "shape", ()))[1:] not in ((), (1,))


def _size(value: Any) -> int:
    return math.prod(getattr(value, "shape", ()))


def _one_column(values: Any) -> Any:
    if is_frame(values):
        return (frame := Frame(values)).series(frame.names[0])
    if isinstance(values, np.ndarray) and values.dtype.kind == "S":
        return np.char.decode(values, errors="replace")
    if isinstance(values, list | tuple) and values and not isinstance(values[0], str | None):
        with suppress(ValueError):  # such as a list of tensors
            return checks.convert(values, "target")
    if isinstance(values, str) or not hasattr(values, "__len__"):
        raise ValueError(f"target must have a value for each row, but is {values!r}")
    return values


def _zeros_and_ones(values: Any, task: Task) -> Tensor:
    try:
        matrix = checks.convert(values, "target").detach()
    except ValueError as error:
        raise ValueError(f"{error}; it needs a column of 0 and 1 for each class or label") from None
    if matrix.ndim != 2 or not matrix.shape[1]:
        shapes = "(N,), or (N, k) if one-hot," if task == "multiclass" else "(N, k)"
        raise ValueError(
            f'target must have shape {shapes} for task="{task}", not {tuple(matrix.shape)}'
        )
    if (wrong := (matrix != 0) & (matrix != 1)).any():
        found, column = checks.first_where(matrix, wrong), int(wrong.nonzero()[0, 1])
        raise ValueError(f"target must hold only 0 and 1, but column {column} has {found}")
    matrix = matrix.float()
    if task == "multiclass" and (wrong := matrix.sum(1) != 1).any():
        raise ValueError(
            "a one-hot target has a single 1 in each row, but this has "
            f'{checks.first_where(matrix.sum(1), wrong)}; for labels pass task="multilabel"'
        )
    return matrix


def _levels(values: Any) -> list[ClassName] | None:
    """Those that a pandas categorical or a Polars Enum declares, in their order."""
    kind = getattr(values, "dtype", None)
    if type(kind).__name__ not in ("CategoricalDtype", "Enum"):
        return None
    return [as_name(own) if own != "" else own for own in getattr(kind, "categories", ())]


def _refuse_gaps(gaps: np.ndarray) -> None:
    if gaps.any():
        raise ValueError(f"target has a missing value in row {int(np.argmax(gaps))}")


def _places(classes: list[ClassName], spell: Any = lambda name: name) -> dict[Any, int]:
    return {spell(name): place for place, name in enumerate(classes)}


def _among(classes: list[ClassName]) -> str:
    return f"the {len(classes)} classes are {listed(classes)}"
