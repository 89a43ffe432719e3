"""Reading the actions of other models, for each task."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from omnitorch import losses as ls
from omnitorch._core import as_distributions, checks
from omnitorch._measures.predictions import Name, Predictions, is_list_of_columns
from omnitorch._measures.reading import in_order_of, without_rows

_NAME = "competitors"


def no_scores(rows: Predictions) -> Tensor:
    return rows.preds.new_empty(len(rows), 0)


def read_competitors(
    rows: Predictions, competitors: Any, losses: ls.LossClass
) -> tuple[list[Name], Tensor]:
    """Names and (N, K) actions, or (N, K, k) for k labels."""
    if rows.task == "multilabel":
        named = _by_name(rows, competitors)
        names = list(named)
        actions = torch.stack([_on_labels(rows, own) for own in named.values()], dim=1)
    else:
        names, actions = rows.named_columns(competitors, _NAME, checks.TWO_LOGITS)
    if not isinstance(losses, ls.FiniteLosses):
        advice = "; from_logits applies to preds alone, so take the sigmoid of logits first"
        checks.within(actions, _NAME, 0, 1, advice)
    return names, actions


def read_rivals(
    rows: Predictions, competitors: Any, losses: ls.LossClass
) -> tuple[list[Name], Tensor | list[Tensor]]:
    """`read_competitors`; but for classes a list, of (N,) actions or (N, k) probabilities."""
    if rows.task != "multiclass":
        return read_competitors(rows, competitors, losses)
    named = _by_name(rows, competitors)
    return list(named), [_on_classes(rows, own) for own in named.values()]


def _by_name(rows: Predictions, competitors: Any) -> dict[Name, Tensor]:
    competitors = rows.ordered(competitors, _NAME)
    named: dict[Name, Any]
    if isinstance(competitors, Mapping):
        named = {str(name): own for name, own in competitors.items()}
        if len(named) < len(competitors) or not named:
            raise ValueError("competitors must have different names, and there must be one")
    elif is_list_of_columns(competitors, len(rows)):
        named = dict(enumerate(competitors))
    else:
        named = {0: competitors}
    preds = None if rows.order is None else rows.order.leader
    return {
        name: torch.atleast_1d(checks.convert(in_order_of(preds, own, _NAME), _NAME))
        for name, own in named.items()
    }


def _on_labels(rows: Predictions, actions: Tensor) -> Tensor:
    if actions.shape != rows.preds.shape:
        raise ValueError(
            f"with task='multilabel', each competitor must have shape {tuple(rows.preds.shape)}, "
            f"an action for each row and label, not {tuple(actions.shape)}"
        )
    actions = rows.aligned(actions, _NAME)
    if rows.counted is not None:
        actions = actions.masked_fill(~rows.counted, 0)
    return checks.as_tensor(actions, _NAME)


def _on_classes(rows: Predictions, values: Tensor) -> Tensor:
    advice = "; give several competitors as a mapping or a list"
    values = checks.as_tensor(rows.aligned(values, _NAME), _NAME)
    if values.shape[1:] in ((), (1,)):
        return values.reshape(-1).double()
    if values.shape != rows.preds.shape:
        raise ValueError(
            f"with task='multiclass', a competitor is (N,) actions or {tuple(rows.preds.shape)} "
            f"probabilities, not of shape {tuple(values.shape)}{advice}"
        )
    if rows.ignored is not None:
        values = without_rows(values, rows.ignored)
    advice = f"; from_logits applies to preds alone{advice}"
    return as_distributions(values, "a competitor's probabilities", advice).double()
