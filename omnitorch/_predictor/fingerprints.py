"""Telling whether a model is the one that a predictor was fitted on."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from omnitorch._core import borrowed_global_state, digest, generator_for
from omnitorch._predictor.estimators import (
    is_classifier,
    lists_outcome_first,
    outcome_last,
    owner,
    takes_frames,
)
from omnitorch._predictor.fitted_state import state_digest
from omnitorch._predictor.logits import as_logits, read_scores
from omnitorch._predictor.runner import Runner
from omnitorch._predictor.settled import Settled
from omnitorch.typing import Task

IDENTITY_KEY = "omnitorch_digest"
"""A predictor's own entry in a ``state_dict``, which is no weight."""


def fingerprint(model: Any) -> str | None:
    """A digest of the weights, the same on any device and in float32 or float64.

    An estimator's is of all that it has learnt. None for a plain function, or for a module without
    tensors.
    """
    if takes_frames(model):
        method = "predict_proba" if is_classifier(model) else model.__name__
        order = "reversed" if lists_outcome_first(model) else ""
        return digest([], method + order + state_digest(owner(model), _of_weights))
    return _of_weights(owner(model)) if isinstance(owner(model), nn.Module) else None


def matches(given: Any, fitted: str | None) -> bool:
    """Whether code has the fit's fingerprint. Version 1 took none of an estimator's method."""
    if fitted is None and takes_frames(given):
        return not is_classifier(given)
    return fingerprint(given) == fitted


def _of_weights(source: nn.Module | Tensor) -> str | None:
    state = {"": source} if isinstance(source, Tensor) else source.state_dict()
    values = [value for key, value in state.items() if not key.endswith(IDENTITY_KEY)]
    tensors = [value for value in values if isinstance(value, Tensor)]
    parts = [
        digest([_plain(tensor)]) for tensor in tensors if not nn.parameter.is_lazy(tensor)
    ]  # one at a time, so that a large model is never copied whole
    return digest([], "".join(parts)) if parts else None


def _plain(tensor: Tensor) -> Tensor:
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    return tensor.float() if tensor.is_floating_point() else tensor


def probe(model: Any, output: str, task: Task, columns: int | None) -> list[float] | None:
    """A table model's logits on 8 fixed rows. None if it refuses them, or answers at random."""
    if model is None or columns is None:
        return None
    rows = (torch.arange(8 * columns, dtype=torch.float64).square() * 0.377).frac().float()
    run = Runner("model")
    with (
        torch.no_grad(),
        warnings.catch_warnings(
            action="ignore"
        ),  # as of an estimator that misses its columns' names
        borrowed_global_state(generator_for(0), torch.device("cpu")),
    ):
        try:
            outputs = [run(model, rows.view(8, columns).clone()) for _ in range(2)]
            scores = [read_scores(own, output, "", check=True, task=task) for own in outputs]
        except Exception:  # the rows are made up, so any refusal is the model's right
            return None
    scores = [outcome_last(own, model, task) for own in scores]
    first, second = (as_logits(own, output, "clamped", task) for own in scores)
    return first.flatten().tolist() if torch.equal(first, second) else None


def answers_differ(model: Any, output: str, task: Task, settled: Settled | None) -> bool:
    """Whether `probe` now gives other logits, by more than a device or half precision would."""
    if settled is None or settled.probe is None:
        return False
    then, now = settled.probe, probe(model, output, task, settled.columns)
    if now is None:
        return False
    if len(now) != len(then):
        return True
    return any(abs(a - b) > 0.03 * (1 + abs(a)) for a, b in zip(then, now, strict=True))
