"""Float64 features under a Trainer whose device has no such type."""

import torch
from torch import Tensor

from omnitorch._core import can_hold
from omnitorch._messages import listed, warn

_TOLERATED_SHARE = 1e-3  # of a column's range


def warn_of_rounding(features: Tensor, device: torch.device) -> None:
    """Name the columns whose offset is so large that float32 blurs their values."""
    if can_hold(device, [features]):
        return
    gaps = features.isnan()
    lows, highs = features.masked_fill(gaps, torch.inf), features.masked_fill(gaps, -torch.inf)
    ranges = highs.amax(0) - lows.amin(0)
    errors = (features - features.float()).abs().masked_fill(gaps, 0).amax(0)
    blurred = ((ranges > 0) & (errors > _TOLERATED_SHARE * ranges)).nonzero()[:, 0].tolist()
    if blurred:
        warn(
            f"{device} has no float64, and float32 blurs the feature columns {listed(blurred)}: "
            'subtract their offsets, or use accelerator="cpu"'
        )
