"""What the learners see of a row."""

from typing import NamedTuple

import torch
from torch import Tensor

from omnitorch._core import to_device


class View(NamedTuple):
    logits: Tensor  # (N,) float32, or (N, k): each output's against the rest; 0 without a base
    features: Tensor  # (N, d): what the hypothesis class reads; a frame's gaps are NaN
    groups: Tensor  # (N, G) float32 in [−1, 1]
    codes: Tensor  # (N, C) int64: the level of each of a frame's categories, or −1 if it is unseen

    def take(self, rows: Tensor | slice) -> "View":
        return View(*(part[rows] for part in self))

    def to(self, device: torch.device) -> "View":
        """Float64 features are rounded if the device has no such type."""
        return View(*(to_device(part, device) for part in self))


def with_logit(view: View) -> Tensor:
    """The features, and the base model's logit as a last column."""
    return torch.cat([view.features, view.logits[:, None].to(view.features.dtype)], dim=1)
