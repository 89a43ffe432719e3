"""The validated predictions, outcomes and weights that every metric starts from."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch._frames import Frame, RowOrder, is_frame
from omnitorch.typing import Task

_CACHED_OUTPUTS = 16  # columns that share a line of the processor's cache
Name = str | int
NO_ROWS = (
    "there are no rows to measure: the input is empty, or every row is ignored or has weight 0"
)


@dataclass
class Predictions:
    """Ignored rows stay in place with weight 0, so that other per-row inputs still line up.

    `preds` and `labels` are (N,), or (N, k) for k classes or labels. Each column is an *output*.
    """

    preds: Tensor
    labels: Tensor
    weights: Tensor | None  # None when every row has weight 1
    ignored: Tensor | None = None
    order: RowOrder | None = None
    task: Task = "binary"
    counted: Tensor | None = None  # (N, k), where single labels can be ignored

    def __len__(self) -> int:
        return len(self.preds)

    @cached_property
    def probs(self) -> Tensor:
        return self.preds.double()

    @cached_property
    def mass(self) -> Tensor:
        """(N,): each row's weight."""
        if self.weights is None:
            return self.preds.new_ones(len(self), dtype=torch.float64)
        return self.weights

    @cached_property
    def entry_mass(self) -> Tensor:
        """Each prediction's weight, in a shape that broadcasts to theirs."""
        if self.task == "binary":
            return self.mass
        return self.mass[:, None] if self.counted is None else self.mass[:, None] * self.counted

    @property
    def width(self) -> int:
        """The number of outputs."""
        return 1 if self.task == "binary" else self.preds.shape[1]

    @cached_property
    def totals(self) -> Tensor:
        """Each output's total weight."""
        if self.weights is None:
            return self.preds.new_full((self.width,), len(self), dtype=torch.float64)
        return self.entry_mass.sum(0).expand(self.width)

    @cached_property
    def positives(self) -> Tensor:
        return self.entry_mass * self.labels

    @cached_property
    def residuals(self) -> Tensor:
        """Weight times (outcome − prediction)."""
        return (self.labels.double() - self.preds).mul_(self.entry_mass)

    @cached_property
    def classes(self) -> Tensor:
        return self.labels.byte().argmax(1)

    def select(self, index: Tensor | slice) -> "Predictions":
        weights, counted = (
            None if own is None else own[index] for own in (self.weights, self.counted)
        )
        return Predictions(
            self.preds[index], self.labels[index], weights, task=self.task, counted=counted
        )

    def blocks(self, width: int) -> Iterator["Predictions"]:
        """The outputs, `width` at a time. Classes become labels, each against the rest."""
        if self.task == "binary":
            yield self
            return
        for start in range(0, self.width, width):
            part = slice(None), slice(start, start + width)
            counted = None if self.counted is None else self.counted[part]
            preds, labels = self.preds[part], self.labels[part]
            yield Predictions(preds, labels, self.weights, task="multilabel", counted=counted)

    def outputs(self) -> Iterator["Predictions"]:
        """Each output as a binary problem."""
        if self.task == "binary":
            yield self
            return
        for block in self.blocks(_CACHED_OUTPUTS):
            preds, labels = block.preds.T.contiguous(), block.labels.T.contiguous()
            for index in range(block.width):
                weights = self.weights if self.counted is None else block.entry_mass[:, index]
                yield Predictions(preds[index], labels[index], weights)

    def top_label(self) -> "Predictions":
        """The binary problem of whether the likeliest class is the right one."""
        confidence, guess = self.preds.max(1)
        right = self.labels.gather(1, guess[:, None])[:, 0]
        return Predictions(confidence, right, self.weights, self.ignored, self.order)

    def ordered(self, values: Any, name: str) -> Any:
        """Another per-row input, with pandas' rows in the order of the predictions' index."""
        return values if self.order is None else self.order.align(values, name)

    def aligned(self, values: Tensor, name: str) -> Tensor:
        """Another per-row input, on the same device, with zeros in the ignored rows."""
        checks.same_length(preds=self.preds, **{name: values})
        values = values.detach().to(self.preds.device)
        if self.ignored is None:
            return values
        return values.masked_fill(self.ignored.reshape(-1, *[1] * (values.ndim - 1)), 0)

    def named_columns(
        self, values: Any, name: str, pair_advice: str = ""
    ) -> tuple[list[Name], Tensor]:
        """Names and an (N, K) tensor from a matrix, a column, or a mapping or list of columns."""
        names: list[Name] | None = None
        values = self.ordered(values, name)
        if isinstance(values, Mapping):
            names = [str(key) for key in values]
            matrix = self._stack(list(values.values()), name, pair_advice)
        elif is_list_of_columns(values, len(self)):
            matrix = self._stack(values, name, pair_advice)
        else:
            if is_frame(values):
                names = [*Frame(values).names]
            matrix = checks.convert(values, name)
        if matrix.ndim < 2:
            matrix = matrix.reshape(-1, 1)
        if matrix.ndim != 2 or matrix.shape[1] == 0:
            raise ValueError(f"{name} must have shape (N, K), K ≥ 1, not {tuple(matrix.shape)}")
        if names is not None and len(set(names)) < len(names):
            raise ValueError(f"the columns of {name} must have different names")
        matrix = checks.as_tensor(self.aligned(matrix, name), name)
        return names or list(range(matrix.shape[1])), matrix

    def _stack(self, columns: list[Any], name: str, pair_advice: str) -> Tensor:
        if not columns:
            raise ValueError(f"{name} is empty: it needs at least one column")
        flat = [checks.flatten(checks.convert(own, name), name, pair_advice) for own in columns]
        return torch.stack([self.aligned(column, name) for column in flat], dim=1)


def is_list_of_columns(values: Any, rows: int) -> bool:
    """Nested lists are rows, as in NumPy; a list of arrays with one value per row is columns."""
    return isinstance(values, list | tuple) and (
        len(values) > 0 and all(getattr(item, "shape", ())[:1] == (rows,) for item in values)
    )


def checked_total(total: Any) -> float:
    """The total weight, which every mean divides by."""
    if not total > 0:
        raise ValueError(NO_ROWS)
    if not np.isfinite(float(total)):
        raise ValueError("the sum of the weights overflows; scale them down")
    return float(total)
