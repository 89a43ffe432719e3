"""The figures of ``validate`` and ``test``, from sums that ranks can exchange."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy
from torch.utils.data import DistributedSampler

from omnitorch._core import Ranks
from omnitorch.metrics import ProperCalibrationError

_BINS = 10_000


def unpadded_rows(loader: Any) -> int | None:
    """How many of a distributed loader's rows come before the repeats that even out the ranks."""
    sampler: Any = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return None
    source: Any = sampler.dataset
    return len(range(sampler.rank, len(source), sampler.num_replicas))


class LoaderFigures:
    """One loader's figures. Rows after the first ``most`` are not counted."""

    def __init__(self, ranks: Ranks, most: int | None = None) -> None:
        self.ranks, self.left = ranks, most
        # The exact error would send every row to every rank.
        self.calibration = ProperCalibrationError(bins=None if ranks.count == 1 else _BINS)
        if ranks.device is not None:
            self.calibration.to(ranks.device)
        self.sums = torch.zeros(0, dtype=torch.float64)

    def add(self, preds: Tensor, target: Tensor, weights: Tensor, groups: Tensor) -> None:
        preds, target, weights, groups = (
            part[: self.left].cpu().double() for part in (preds, target, weights, groups)
        )
        if self.left is not None:
            self.left -= len(preds)
        if not len(preds):
            return
        losses = binary_cross_entropy(preds, target, reduction="none")
        tests = torch.cat([torch.ones_like(preds)[:, None], groups], dim=1)
        columns = [tests[:, :1], losses[:, None], tests * (target - preds)[:, None]]
        sums = weights @ torch.cat(columns, dim=1)
        self.sums = self.sums + sums if len(self.sums) else sums
        preds, target, weights = (t.to(self.calibration.device) for t in (preds, target, weights))
        self.calibration.update(preds, target, weights=weights)

    def figures(self) -> dict[str, float]:
        """Every rank must call this, also one that had no rows."""
        size, present = self.ranks.sum(torch.tensor([len(self.sums), len(self.sums) > 0])).tolist()
        if not present:
            return {}
        sums = self.ranks.sum(self.sums if len(self.sums) else self.sums.new_zeros(size // present))
        if not sums[0]:
            return {}
        return {
            "log_loss": float(sums[1] / sums[0]),
            "calibration_error": float(self.calibration.compute()),
            "multiaccuracy_error": float(sums[2:].abs().max() / sums[0]),
        }
