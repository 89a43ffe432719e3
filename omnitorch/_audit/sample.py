"""The audit's predictions, outcomes and weights, as k outputs. A binary outcome is one output."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from omnitorch._audit.null import Null
from omnitorch._audit.units import Units
from omnitorch._core import ALONE, as_outputs, check_task, checks
from omnitorch._data import TargetReader, as_classes, by_class, settle_classes
from omnitorch._frames import Frame, RowOrder, apart, hash_ids, is_frame
from omnitorch._measures import Predictions, checked_total, read_predictions, read_rivals
from omnitorch.losses import ProperLosses
from omnitorch.typing import ClassName, Task

_IGNORED = -1
_LIGHTEST = 1e-30  # beside the heaviest row, so that fourth powers of ratios stay finite


@dataclass(frozen=True)
class Forecast:
    """One model's (N, k) probabilities, and the logits from which they came, if they did."""

    probs: Tensor
    logits: Tensor | None = None

    def log_losses(self, labels: Tensor, task: Task) -> Tensor:
        """Exact, and so perhaps infinite: (N, 1) for classes, and otherwise (N, k)."""
        probs, logits = self.probs.double(), self.logits
        if task == "multiclass":
            # Infinite logits have no log-softmax, and their probabilities are exact.
            logs = probs.log() if logits is None else logits.log_softmax(1)
            logs = torch.where(logs.isnan(), probs.log(), logs)
            return -logs.masked_fill(~labels, 0).sum(1, keepdim=True)
        if logits is None:
            return -torch.where(labels, probs.log(), probs.neg().log1p())
        return softplus(torch.where(labels, -logits, logits), threshold=40)


@dataclass(frozen=True)
class Sample:
    """All rows as they were given, so that other inputs and per-row costs still line up."""

    given: Predictions
    classes: list[ClassName] | None
    logits: Tensor | None
    ids: Tensor | None

    @property
    def task(self) -> Task:
        return self.given.task

    @property
    def labels(self) -> Tensor:
        """(N, k) booleans."""
        return self.given.labels.reshape(len(self.given), -1)

    @property
    def forecast(self) -> Forecast:
        return Forecast(self.given.preds.reshape(len(self.given), -1), self.logits)

    @cached_property
    def kept(self) -> Tensor | slice:
        """The rows that count."""
        return slice(None) if self.given.mass.all() else self.given.mass > 0

    @cached_property
    def mass(self) -> Tensor:
        return (self.given.mass[self.kept] / self.given.mass.max()).clamp(min=_LIGHTEST)

    @cached_property
    def units(self) -> Units:
        return Units.of(None if self.ids is None else self.ids[self.kept], len(self.mass))

    @cached_property
    def _counted(self) -> Predictions:
        rows = replace(self.given.select(self.kept), counted=None)
        return rows if rows.weights is None else replace(rows, weights=self.mass)

    def outputs(self) -> list[Null]:
        """Each against the rest. Every caller shares what they have worked out."""
        return self._outputs

    @cached_property
    def _outputs(self) -> list[Null]:
        names = [None] if self.classes is None else list(map(str, self.classes))
        each = zip(self._counted.outputs(), names, strict=True)
        return [Null(rows, self.units, name) for rows, name in each]

    @cached_property
    def correlation(self) -> float:
        """Within an id, as the mean over the outputs."""
        return fmean(null.correlation for null in self.outputs())

    @cached_property
    def weight_ratios(self) -> Tensor:
        """(k,): how much heavier each output makes a row by occurring."""
        ratios = torch.tensor([null.weight_ratio for null in self.outputs()], dtype=torch.float64)
        # One heavy class makes the others look light, which would count it twice.
        return ratios.clamp(min=1) if self.task == "multiclass" else ratios

    def mass_if(self, labels: Tensor) -> Tensor:
        """The weights that the rows which count would have had with these (N, k) outcomes."""
        if (self.weight_ratios == 1).all():
            return self.mass
        changes = labels[self.kept].double() - self.labels[self.kept].double()
        return self.mass * (changes @ self.weight_ratios.log()).exp()

    def as_sampled(self, probs: Tensor) -> Tensor:
        """(N, k) chances among the sampled rows, where a heavier outcome was kept less."""
        if (self.weight_ratios == 1).all():
            return probs
        kept = probs / self.weight_ratios
        return kept / (kept.sum(1, True) if self.task == "multiclass" else kept + 1 - probs)

    def top_label(self) -> Null:
        return Null(self._counted.top_label(), self.units, "top label")

    def widened(self, inside: np.ndarray) -> np.ndarray:
        """A mask of the rows that count, as one of all rows."""
        mask = torch.zeros(len(self.labels), dtype=torch.bool)
        mask[self.kept] = torch.from_numpy(inside)
        return mask.numpy()

    def competitors(self, competitors: Any) -> dict[str, Forecast]:
        if competitors is None:
            return {}
        names, models = read_rivals(self.given, self._by_class(competitors), ProperLosses())
        found = {}
        for name, probs in zip(
            names, models if isinstance(models, list) else models.unbind(1), strict=True
        ):
            title = name if isinstance(name, str) else f"competitor {name}"
            if probs.shape != self.given.preds.shape:
                raise ValueError(
                    f"{title!r} must have probabilities in the shape of preds, "
                    f"{tuple(self.given.preds.shape)}, not {tuple(probs.shape)}"
                )
            found[title] = Forecast(checks.as_floats(probs).reshape(len(probs), -1))
        return found

    def _by_class(self, models: Any) -> Any:
        """With the columns of each frame in the order of the classes."""
        if self.classes is None:
            return models
        if isinstance(models, Mapping):
            return {name: self._by_class(own) for name, own in models.items()}
        if isinstance(models, list | tuple) and any(map(is_frame, models[:1])):
            return list(map(self._by_class, models))
        return by_class(models, self.classes, "a competitor")


def read_sample(
    preds: Any,
    target: Any,
    weights: Any = None,
    ids: Any = None,
    features: Any = None,
    *,
    task: Task = "binary",
    classes: Any = None,
    from_logits: bool = False,
    ignore_index: int | None = None,
) -> Sample:
    names = as_classes(classes, check_task(task))
    if task != "binary":
        reader = TargetReader(task, names)
        preds = reader.scores(preds)
        target, ignored = _without_ignored(
            RowOrder(preds, "preds").align(target, "target"), ignore_index
        )
        target = _numbered(reader, target, as_outputs(preds, "preds", task))
        if ignored is not None:
            target[ignored] = _IGNORED
        names, ignore_index = reader.classes, None if ignored is None else _IGNORED
    given = read_predictions(
        preds, target, weights, from_logits, ignore_index, on_cpu=True, task=task
    )
    checked_total(given.mass.sum())
    logits = None
    if from_logits:
        logits = given.aligned(
            checks.convert(preds, "preds").reshape(len(given), -1), "logits"
        ).double()
    return Sample(given, names, logits, _read_ids(ids, features, given))


def _numbered(reader: TargetReader, target: Any, scores: Tensor) -> Tensor:
    """Class numbers or a matrix of labels, in the order of the columns of the scores."""
    codes = reader(target).cpu()
    checked_total(len(codes))
    reader.check_fit(codes, scores)
    matrix = settle_classes(reader, codes, scores.shape[1], ALONE)
    return matrix.argmax(1) if reader.task == "multiclass" else matrix


def _without_ignored(target: Any, ignore_index: int | None) -> tuple[Any, Tensor | None]:
    """The target with another row's label in each ignored row, and which rows those are."""
    if ignore_index is None:
        return target, None
    try:
        numbers = torch.atleast_1d(checks.convert(target, "target")).detach().cpu()
    except ValueError:  # names, of which none is that number
        return target, None
    marked = (
        numbers[:, None] if numbers.ndim == 1 else numbers.flatten(1)
    ).double() == ignore_index
    ignored = marked.all(1)
    if (partly := marked.any(1) & ~ignored).any():
        raise ValueError(
            f"an audit ignores whole rows, but row {int(partly.nonzero()[0])} of target has "
            f"{ignore_index} for only some of its labels; audit those labels one at a time"
        )
    checked_total((~ignored).sum())
    rows = torch.arange(len(ignored)).masked_fill(ignored, int((~ignored).nonzero()[0]))
    return Frame(target)[rows.numpy()].native if is_frame(target) else numbers[rows], ignored


def _read_ids(ids: Any, features: Any, given: Predictions) -> Tensor | None:
    if ids is None:
        return None
    if isinstance(ids, str):
        if not is_frame(features):
            raise ValueError(f"ids={ids!r} names a column, so it needs a frame as features=")
        ids = Frame(features).series(ids)
    hashes = hash_ids(given.ordered(ids, "ids"))
    checks.same_length(preds=given.preds, ids=hashes)
    return apart(hashes, torch.arange(len(hashes)))
