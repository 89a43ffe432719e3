"""The figures of ``validate`` and ``test``, from sums that ranks can exchange."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy, one_hot
from torch.utils.data import DistributedSampler
from torchmetrics import Metric

from omnitorch._core import Ranks, likelihood_for
from omnitorch._data import View
from omnitorch._predictor import ModelAdapter
from omnitorch.losses import CostSensitive, CostTable, FiniteLosses, Loss, LossClass, _decide
from omnitorch.metrics import (
    DecisionOIError,
    OmnipredictionRegret,
    ProperCalibrationError,
    ThresholdCalibrationError,
    TopLabelCalibrationError,
)
from omnitorch.typing import Task

_FEWEST_BINS, _BINS, _BINS_IN_ALL = 100, 10_000, 100_000
_UNKNOWN_OUTPUTS = 100  # before a fit, a rank without rows cannot tell how many there are


def unpadded_rows(loader: Any) -> int | None:
    """How many of a distributed loader's rows come before the repeats that even out the ranks."""
    sampler: Any = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    if not isinstance(sampler, DistributedSampler):
        return None
    source: Any = sampler.dataset
    return len(range(sampler.rank, len(source), sampler.num_replicas))


def base_probs(view: View, task: Task) -> Tensor:
    """The base model's own probabilities."""
    if view.logits.shape[1:] == (0,):
        raise RuntimeError("without a base model or classes=, the classes are unknown before a fit")
    return likelihood_for(task).normalize(view.logits.sigmoid().t()).t()


class LoaderFigures:
    """One loader's figures. Rows after the first ``most`` are not counted."""

    def __init__(
        self, adapter: ModelAdapter, losses: LossClass | None, ranks: Ranks, most: int | None
    ) -> None:
        self.task, self.ranks, self.left = adapter.task, ranks, most
        self.sums = torch.zeros(0, dtype=torch.float64)
        # The exact errors would send every row to every rank.
        outputs = 1 if self.task == "binary" else len(adapter.classes or ()) or _UNKNOWN_OUTPUTS
        shared = _BINS_IN_ALL // outputs
        bins = None if ranks.count == 1 else min(max(shared, _FEWEST_BINS), _BINS)
        options: dict[str, Any] = {"task": self.task, "bins": bins}
        self.errors: dict[str, Metric] = {"calibration_error": ProperCalibrationError(**options)}
        self.regrets: dict[Loss, Metric] = {}
        if self.task != "binary":
            self.errors["threshold_calibration_error"] = ThresholdCalibrationError(**options)
        if self.task == "multiclass":
            self.errors["top_label_calibration_error"] = TopLabelCalibrationError(bins=bins)
        if self.task != "binary" and (declared := _for_any_rows(losses)):
            self.errors["decision_oi_error"] = DecisionOIError(declared, task=self.task)
            for loss in declared if adapter.has_base else ():
                self.regrets[loss] = OmnipredictionRegret(loss, task=self.task)
        for metric in (*self.errors.values(), *self.regrets.values()):
            metric.to(ranks.device or "cpu")

    def add(self, preds: Tensor, view: View, target: Tensor, weights: Tensor) -> None:
        """``target`` is as a `TargetReader` gives it."""
        rows = slice(self.left)
        view = view.take(rows).to(torch.device("cpu"))
        preds, target, weights = preds[rows].cpu().double(), target[rows].cpu(), weights[rows]
        if self.left is not None:
            self.left -= len(preds)
        if not len(preds):
            return
        sums = self._sums(preds, target, weights, view.groups.double())
        self.sums = self.sums + sums if len(self.sums) else sums
        for metric in self.errors.values():
            metric.update(preds, target, weights=weights)
        for loss, metric in self.regrets.items():
            actions = _decide(loss, base_probs(view, self.task), self.task)
            metric.update(preds, target, {"base": actions}, weights=weights)

    def _sums(self, preds: Tensor, target: Tensor, weights: Tensor, groups: Tensor) -> Tensor:
        """Of the weights, the log-losses, and each output's residuals on 1 and on each group."""
        preds = preds.reshape(len(preds), -1)
        if self.task == "multiclass":
            own = preds.gather(1, target[:, None])
            losses = binary_cross_entropy(own, torch.ones_like(own), reduction="none")
            target = one_hot(target, preds.shape[1])
        else:
            target = target.reshape(preds.shape).double()
            losses = binary_cross_entropy(preds, target, reduction="none")
        tests = weights[:, None] * torch.cat([torch.ones_like(weights)[:, None], groups], dim=1)
        totals = torch.stack([weights.sum(), weights @ losses.mean(1)])
        return torch.cat([totals, (tests.T @ (target - preds)).flatten()])

    def figures(self) -> dict[str, float]:
        """Every rank must call this, also one that had no rows."""
        size, present = self.ranks.sum(torch.tensor([len(self.sums), len(self.sums) > 0])).tolist()
        if not present:
            return {}
        sums = self.ranks.sum(self.sums if len(self.sums) else self.sums.new_zeros(size // present))
        if not sums[0]:
            return {}
        regrets = [float(metric.compute()) for metric in self.regrets.values()]
        return {
            "log_loss": float(sums[1] / sums[0]),
            **{name: float(metric.compute()) for name, metric in self.errors.items()},
            "multiaccuracy_error": float(sums[2:].abs().max() / sums[0]),
            **({"regret": max(regrets)} if regrets else {}),
        }


def _for_any_rows(losses: LossClass | None) -> list[Loss]:
    """The declared losses, without those whose costs belong to the rows of the fit."""
    members = losses.losses if isinstance(losses, FiniteLosses) else ()
    return [loss for loss in members if not _has_row_costs(loss)]


def _has_row_costs(loss: Loss) -> bool:
    if isinstance(loss, CostSensitive):
        return max(loss.false_positive.numel(), loss.false_negative.numel()) > 1
    return isinstance(loss, CostTable) and loss.costs.shape[:-2].numel() > 1
