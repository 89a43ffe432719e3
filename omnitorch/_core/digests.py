"""Digests of tensors."""

import hashlib

import torch
from torch import Tensor


def digest(tensors: list[Tensor], prefix: str = "") -> str:
    """SHA-256 of the tensors' shapes and bytes."""
    total = hashlib.sha256(prefix.encode())
    for tensor in tensors:
        total.update(str(tuple(tensor.shape)).encode())
        flat = tensor.detach().cpu().reshape(-1).clone(memory_format=torch.contiguous_format)
        total.update(flat.view(torch.uint8).numpy().data if flat.numel() else b"")
    return total.hexdigest()
