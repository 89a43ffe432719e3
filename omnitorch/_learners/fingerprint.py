"""Telling whether a model is the one that a predictor was fitted on."""

import hashlib
from typing import Any

import torch
from torch import Tensor, nn


def digest(tensors: list[Tensor], prefix: str = "") -> str:
    """SHA-256 of the tensors' shapes and bytes."""
    total = hashlib.sha256(prefix.encode())
    for tensor in tensors:
        total.update(str(tuple(tensor.shape)).encode())
        flat = tensor.detach().cpu().reshape(-1).clone(memory_format=torch.contiguous_format)
        total.update(flat.view(torch.uint8).numpy().data if flat.numel() else b"")
    return total.hexdigest()


def fingerprint(model: Any) -> str | None:
    """A digest of the weights, the same on any device and in float32 or float64.

    None for a plain function, or for a module without tensors.
    """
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
