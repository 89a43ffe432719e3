"""Scored batches, gathered into the rows that a learner keeps."""

import warnings
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from omnitorch._core import Ranks
from omnitorch._data.settling import settle_classes
from omnitorch._data.targets import TargetReader
from omnitorch._data.view import View
from omnitorch._frames import apart
from omnitorch._messages import listed
from omnitorch.typing import Task

_FEWEST_ROWS = 20


@dataclass
class Rows:
    """This rank's rows, without those of weight 0."""

    view: View
    target: Tensor
    """Zeros and ones in float32, in the shape of the view's logits."""
    weights: Tensor
    """Scaled to add up to the effective number of rows, (Σw)² / Σw², over all ranks."""
    ids: Tensor | None = None
    """(N,) int64 hashes, equal on every rank for rows with the same id."""
    test_columns: int | None = None
    """How many of the first features are a finite class's values, if it is one of several."""
    task: Task = "binary"

    def __len__(self) -> int:
        return len(self.target)

    @property
    def outputs(self) -> int | None:
        """The number of classes or labels, unless the task is binary."""
        return None if self.task == "binary" else self.target.shape[1]

    def to(self, device: torch.device) -> "Rows":
        view, ids = self.view.to(device), None if self.ids is None else self.ids.to(device)
        target, weights = self.target.to(device), self.weights.to(device)
        return replace(self, view=view, target=target, weights=weights, ids=ids)


class RowCollector:
    """`add` exchanges nothing, so ranks may have any number of batches. All must call `gather`."""

    def __init__(self, reader: TargetReader) -> None:
        self._reader = reader
        self._views: list[View] = []
        self._targets: list[Tensor] = []
        self._masses: list[Tensor] = []
        self._ids: list[Tensor] = []

    def add(self, view: View, target: Tensor, mass: Tensor, ids: Tensor | None = None) -> None:
        if self._views and view.features.shape[1] != self._views[0].features.shape[1]:
            raise ValueError(
                "the number of features differs between batches: for inputs of varying "
                "length, say with features= what the hypotheses should see"
            )
        if self._views and view.logits.shape[1:] != self._views[0].logits.shape[1:]:
            raise ValueError("the number of the base model's columns differs between batches")
        self._views.append(view)
        self._targets.append(target)
        self._masses.append(mass)
        if ids is not None:
            self._ids.append(ids)

    def gather(self, ranks: Ranks) -> Rows:
        empty = int(ranks.sum(torch.tensor(int(not self._views))))
        if empty:
            where = "" if empty == ranks.count else f" on {empty} of {ranks.count} ranks"
            raise ValueError(f"the data has no rows{where}")
        widths = torch.tensor([part.shape[1:].numel() for part in self._views[0]])
        if ranks.sum((ranks.sum(widths) != widths * ranks.count).sum()):
            raise ValueError("the number of scores, of features or of groups differs between ranks")
        with torch.inference_mode(False), torch.no_grad():
            view = View(*(torch.cat(parts) for parts in zip(*self._views, strict=True)))
            self._views.clear()  # before the checks, which may copy the rows again
            if ranks.sum(torch.tensor(int(view.features.dtype == torch.float64))):
                view = view._replace(features=view.features.double())  # one rank's may need it
            target, ids = torch.cat(self._targets), None
            if self._reader.task != "binary":
                target = settle_classes(self._reader, target, view.logits.shape[1], ranks)
                if not view.logits.shape[1]:  # there is no base model
                    view = view._replace(logits=torch.zeros_like(target))
            if self._ids:
                numbers = torch.arange(len(target)) * ranks.count + ranks.index
                ids = apart(torch.cat(self._ids), numbers).to(target.device)
            return _checked_rows(view, target, torch.cat(self._masses), ids, ranks, self._reader)


def _checked_rows(
    view: View, target: Tensor, mass: Tensor, ids: Tensor | None, ranks: Ranks, reader: TargetReader
) -> Rows:
    given = len(target)
    if not mass.all():
        kept = mass.nonzero()[:, 0]
        view, target, mass = view.take(kept), target[kept], mass[kept]
        ids = None if ids is None else ids[kept]
    local = [float(part.sum()) for part in (mass, mass.square())]
    sums = ranks.sum(torch.tensor([given, len(target), len(target) < 2, *local], dtype=mass.dtype))
    given, rows, starved, total, squares = sums.tolist()
    which = "" if rows == given else " with a weight above 0"
    if rows == 0:
        raise ValueError(f"the data has no rows{which}")
    if rows < _FEWEST_ROWS:
        raise ValueError(f"too few rows: at least {_FEWEST_ROWS} are needed, got {rows:.0f}{which}")
    if starved and ranks.count > 1:
        raise ValueError(f"too few rows: each of the {ranks.count} ranks needs 2{which}")
    positives = ranks.sum(target.count_nonzero(0).cpu())
    if ((positives == 0) | (positives == rows)).all():
        raise ValueError(
            f"target holds a single class: every row{which} {_alike(positives, reader)}"
        )
    if total**2 / squares < min(100, rows / 10):
        warnings.warn(
            f"the weights are so uneven that {rows:.0f} rows count as {total**2 / squares:.0f}",
            stacklevel=5,
        )
    weights = (mass * (total / squares)).float().to(target.device)
    return Rows(view, target, weights, ids, task=reader.task)


def _alike(positives: Tensor, reader: TargetReader) -> str:
    if reader.classes is None:
        return f"has the label {int(positives > 0)}, and both 0 and 1 are needed"
    names = [name for name, count in zip(reader.classes, positives.tolist(), strict=True) if count]
    return f"has {listed(names) or 'no label'}"
