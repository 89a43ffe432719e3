"""The validated predictions, outcomes and weights that every metric starts from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch._frames import Frame, RowOrder, is_frame

Name = str | int
NO_ROWS = (
    "there are no rows to measure: the input is empty, or every row is ignored or has weight 0"
)


@dataclass
class Predictions:
    """Ignored rows stay in place with weight 0, so that other per-row inputs still line up."""

    preds: Tensor
    labels: Tensor
    weights: Tensor | None  # None when every row has weight 1
    ignored: Tensor | None = None
    order: RowOrder | None = None

    def __len__(self) -> int:
        return len(self.preds)

    @cached_property
    def probs(self) -> Tensor:
        return self.preds.double()

    @cached_property
    def mass(self) -> Tensor:
        return torch.ones_like(self.probs) if self.weights is None else self.weights

    @cached_property
    def positives(self) -> Tensor:
        return self.mass * self.labels

    @cached_property
    def residuals(self) -> Tensor:
        """Weight times (outcome − prediction)."""
        return self.mass * (self.labels.double() - self.probs)

    def select(self, index: Tensor | slice) -> "Predictions":
        weights = None if self.weights is None else self.weights[index]
        return Predictions(self.preds[index], self.labels[index], weights)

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

    def named_columns(self, values: Any, name: str) -> tuple[list[Name], Tensor]:
        """Names and an (N, K) tensor from a matrix, a column, or a mapping or list of columns."""
        names: list[Name] | None = None
        values = self.ordered(values, name)
        if isinstance(values, Mapping):
            names = [str(key) for key in values]
            matrix = self._stack(list(values.values()), name)
        elif _is_list_of_columns(values, len(self)):
            matrix = self._stack(values, name)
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

    def _stack(self, columns: list[Any], name: str) -> Tensor:
        if not columns:
            raise ValueError(f"{name} is empty: it needs at least one column")
        flat = [checks.flatten(checks.convert(column, name), name) for column in columns]
        return torch.stack([self.aligned(column, name) for column in flat], dim=1)


def _is_list_of_columns(values: Any, rows: int) -> bool:
    """Nested lists are rows, as in NumPy; a list of arrays with one value per row is columns."""
    return isinstance(values, list | tuple) and (
        len(values) > 0 and all(getattr(item, "shape", ())[:1] == (rows,) for item in values)
    )


def read_predictions(
    preds: Any,
    target: Any,
    weights: Any,
    from_logits: bool,
    ignore_index: int | None,
    *,
    on_cpu: bool = False,
) -> Predictions:
    """Validate one batch. What an ignored row holds in its other inputs is not looked at."""
    given = {"target": target} | ({} if weights is None else {"weights": weights})
    order = RowOrder(preds, "preds")
    given = {"preds": preds} | {name: order.align(values, name) for name, values in given.items()}
    columns = {
        name: checks.flatten(checks.convert(values, name), name).detach()
        for name, values in given.items()
    }
    checks.same_length(**columns)
    device = columns["preds"].device
    if on_cpu or device.type == "mps":  # which has no float64
        device = torch.device("cpu")
    columns = {name: column.to(device) for name, column in columns.items()}
    ignored = None
    if ignore_index is not None:
        # In its own dtype, a uint8 target of 156 would equal -100.
        ignored = columns["target"].double() == ignore_index
        columns.setdefault("weights", torch.ones_like(ignored))
        columns = {name: column.masked_fill(ignored, 0) for name, column in columns.items()}
    return Predictions(
        checks.as_probabilities(columns["preds"], "preds", from_logits),
        checks.as_labels(columns["target"]),
        checks.as_weights(columns["weights"]).double() if "weights" in columns else None,
        ignored,
        order,
    )


def checked_total(total: Any) -> float:
    """The total weight, which every mean divides by."""
    if not total > 0:
        raise ValueError(NO_ROWS)
    if not np.isfinite(float(total)):
        raise ValueError("the sum of the weights overflows; scale them down")
    return float(total)


def result(value: Any, rows: Predictions) -> Tensor:
    return torch.tensor(float(value), dtype=torch.float64, device=rows.preds.device)
