"""Float64 features under a Trainer whose device has no such type."""

from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from omnitorch._core import can_hold, has_float64
from omnitorch._data import tensors_in
from omnitorch._lightning.namespaces import overrides
from omnitorch._messages import listed, warn

_TOLERATED_SHARE = 1e-3  # of a column's range
_TRANSFER = "transfer_batch_to_device"


def keep_float64_off_device(module: LightningModule) -> None:
    """Give the module a hook for that, only where it needs one: Lightning warns of the hook."""
    if not has_float64(module.device) and not overrides(module, _TRANSFER):
        setattr(module, _TRANSFER, _transfer)


def _transfer(batch: Any, device: torch.device, dataloader_idx: int) -> Any:
    # Of a batch that stays, the adapter sends each piece of code its part.
    return move_data_to_device(batch, device) if can_hold(device, tensors_in(batch)) else batch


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
