"""Telling whether a model is the one that a predictor was fitted on."""

from typing import Any

import torch
from torch import Tensor, nn

from omnitorch._core import borrowed_global_state, digest, generator_for
from omnitorch._predictor import calling
from omnitorch._predictor.settled import Settled


def fingerprint(model: Any) -> str | None:
    """A digest of the weights, the same on any device and in float32 or float64.

    None for a plain function, or for a module without tensors.
    """
    model = calling.owner(model)
    if not isinstance(model, nn.Module):
        return None
    tensors = [value for value in model.state_dict().values() if isinstance(value, Tensor)]
    parts = [
        digest([_plain(tensor)]) for tensor in tensors if not nn.parameter.is_lazy(tensor)
    ]  # one at a time, so that a large model is never copied whole
    return digest([], "".join(parts)) if parts else None


def _plain(tensor: Tensor) -> Tensor:
    tensor = tensor.dequantize() if tensor.is_quantized else tensor.to_dense()
    return tensor.float() if tensor.is_floating_point() else tensor


def probe(model: Any, output: str, columns: int | None) -> list[float] | None:
    """A table model's logits on 8 fixed rows. None if it refuses them, or answers at random."""
    if model is None or columns is None:
        return None
    rows = (torch.arange(8 * columns, dtype=torch.float64).square() * 0.377).frac().float()
    with (
        torch.no_grad(),
        calling.evaluating(model),
        borrowed_global_state(generator_for(0), torch.device("cpu")),
    ):
        try:
            outputs = [calling.call(model, rows.view(8, columns).clone()) for _ in range(2)]
            first, second = (calling.as_logits(o, output, "", check=True) for o in outputs)
        except Exception:  # the rows are made up, so any refusal is the model's right
            return None
    return first.tolist() if torch.equal(first, second) else None


def answers_differ(model: Any, output: str, settled: Settled | None) -> bool:
    """Whether `probe` now gives other logits, by more than a device or half precision would."""
    if settled is None or settled.probe is None:
        return False
    then, now = settled.probe, probe(model, output, settled.columns)
    if now is None:
        return False
    return any(abs(a - b) > 0.03 * (1 + abs(a)) for a, b in zip(then, now, strict=True))
