"""Validating one batch of predictions, outcomes and weights, for each task."""

from typing import Any

import torch
from torch import Tensor

from omnitorch._core import (
    as_distributions,
    as_indices,
    as_label_matrix,
    as_outputs,
    check_task,
    checks,
    class_column,
    has_float64,
)
from omnitorch._frames import Frame, RowOrder, is_frame
from omnitorch._measures.predictions import Predictions
from omnitorch.typing import Task

_LOGITS = "; if these are logits, pass from_logits=True"


def check_reading(from_logits: object, ignore_index: object) -> None:
    """Text from a config would pass for something else: "False" is true."""
    for name, value in {"from_logits": from_logits, "ignore_index": ignore_index}.items():
        if isinstance(value, str):
            raise ValueError(f"{name} cannot be text, but it is {value!r}")


def read_predictions(
    preds: Any,
    target: Any,
    weights: Any,
    from_logits: bool,
    ignore_index: int | None,
    *,
    on_cpu: bool = False,
    task: Task = "binary",
) -> Predictions:
    """Validate one batch. What an ignored row holds in its other inputs is not looked at."""
    check_reading(from_logits, ignore_index)
    order = RowOrder(preds, "preds")
    target, weights = order.align(target, "target"), order.align(weights, "weights")
    preds, target = _shaped(preds, target, check_task(task))
    if weights is not None:
        weights = checks.flatten(checks.convert(weights, "weights"), "weights")
    checks.same_length(preds=preds, target=target, weights=weights)
    on_cpu = on_cpu or not has_float64(preds.device)
    device = torch.device("cpu") if on_cpu else preds.device
    preds, target = preds.detach().to(device), target.detach().to(device)
    weights = None if weights is None else weights.detach().to(device)
    ignored = counted = None
    if ignore_index is not None:
        # In its own dtype, a uint8 target of 156 would equal -100.
        ignored = target.double() == ignore_index
        target = target.masked_fill(ignored, 0)
        if task == "multiclass":
            preds = without_rows(preds, ignored)
        elif preds.shape == ignored.shape:  # another shape is refused with the labels
            preds = preds.masked_fill(ignored, 0)
        if task == "multilabel":
            counted, ignored = ~ignored, ignored.all(1)
        weights = ~ignored if weights is None else weights.masked_fill(ignored, 0)
    labels = _labels(target, preds.shape, task)
    return Predictions(
        _probabilities(preds, from_logits, task),
        labels,
        None if weights is None else checks.as_weights(weights).double(),
        ignored,
        order,
        task,
        counted,
    )


def without_rows(probs: Tensor, ignored: Tensor) -> Tensor:
    """(N, k) probabilities or logits, with valid ones in the ignored rows."""
    return checks.as_floats(probs).masked_fill(ignored[:, None], 1 / probs.shape[1])


def in_order_of(preds: Any, values: Any, name: str) -> Any:
    """A frame that has the columns of `preds` in another order, as a matrix in that one."""
    if not (is_frame(preds) and is_frame(values)):
        return values
    wanted, own = list(Frame(preds).names), list(Frame(values).names)
    if own == wanted or sorted(own) != sorted(wanted):
        return values
    return checks.convert(values, name)[:, [own.index(column) for column in wanted]]


def _shaped(preds: Any, target: Any, task: Task) -> tuple[Tensor, Tensor]:
    if task == "multiclass":
        return as_outputs(preds, "preds", task), class_column(target, "target")
    if task == "multilabel":
        target = in_order_of(preds, target, "target")
        return as_outputs(preds, "preds", task), as_outputs(target, "target", task)
    preds = checks.convert(preds, "preds")
    if preds.ndim == 2 and preds.shape[1] > 1:
        two = checks.TWO_LOGITS if preds.shape[1] == 2 else ""
        raise ValueError(
            f"preds must have shape (N,) or (N, 1), not {tuple(preds.shape)}; with a column for "
            f"each class or label, pass task='multiclass' or task='multilabel'{two}"
        )
    target = checks.convert(target, "target")
    return checks.flatten(preds, "preds"), checks.flatten(target, "target")


def _labels(target: Tensor, shape: torch.Size, task: Task) -> Tensor:
    if task == "multiclass":
        classes = as_indices(target, "the classes in target", shape[1])
        return classes.new_zeros(shape, dtype=torch.bool).scatter_(1, classes[:, None], True)
    return as_label_matrix(target, shape) if task == "multilabel" else checks.as_labels(target)


def _probabilities(preds: Tensor, from_logits: bool, task: Task) -> Tensor:
    if task == "multiclass":
        return _softmax(preds) if from_logits else as_distributions(preds, "preds", _LOGITS)
    if not from_logits:
        return checks.within(checks.as_floats(preds), "preds", 0, 1, _LOGITS)
    checks.extent(preds, "preds")
    return checks.as_probabilities(preds.reshape(-1), "preds", True).reshape(preds.shape)


def _softmax(logits: Tensor) -> Tensor:
    """In float64. Logits may be infinite."""
    checks.extent(logits, "preds")
    logits = logits.double().contiguous()
    top = logits.amax(1, keepdim=True)
    if (impossible := top.isneginf()).any():
        found = checks.first_where(top, impossible)
        raise ValueError(f"preds must give some class a chance, but every logit is {found}")
    return (logits - top).masked_fill_(logits == top, 0).softmax(1)
