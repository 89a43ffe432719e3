"""The torchmetrics plumbing that all our metrics share."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, Unpack

import torch
from torch import Tensor
from torchmetrics import Metric

from omnitorch._deferred import deferred
from omnitorch._measures import (
    NO_ROWS,
    ByLevels,
    BySums,
    Levels,
    Name,
    Plan,
    Predictions,
    check_bins,
    checked_total,
    from_histogram,
    histograms,
    pools,
    read_predictions,
)
from omnitorch.metrics._options import SyncOption, TorchmetricsOptions
from omnitorch.metrics._state import Part, check_columns, combine, decode
from omnitorch.typing import ArrayLike, GroupColumns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes, Figure = deferred("matplotlib.axes:Axes"), deferred("matplotlib.figure:Figure")


class BaseMetric(Metric):
    """A metric that keeps its rows, or sums over them, as encoded `Part`s."""

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    plot_lower_bound: float | None = 0.0

    parts: list[Tensor]
    _forward_cache: Any  # what Lightning logs for a step
    # Binning moves the value by at most [0] × the heaviest bin's share of the weight + [1] / bins.
    _bin_error: tuple[float, float] = (4, 4)

    def __init__(
        self,
        *,
        from_logits: bool = False,
        ignore_index: int | None = None,
        bins: int | None = None,
        **kwargs: Unpack[TorchmetricsOptions],
    ) -> None:
        super().__init__(**kwargs)
        check_bins(bins)
        self.from_logits, self.ignore_index, self.bins = from_logits, ignore_index, bins
        self._forwarding = False
        self._batch: Part | None = None
        self._columns: Part | None = None
        self.add_state("parts", [], dist_reduce_fx="cat")
        self._distinguish()

    def _distinguish(self, *settings: object) -> None:
        """MetricCollection shares a state between metrics whose first states are equal, so the
        settings that shape the state are made part of it."""
        described = repr((self.from_logits, self.ignore_index, self.bins, *settings))
        digest = hashlib.sha256(described.encode()).digest()
        self.add_state("settings", torch.tensor(list(digest)), dist_reduce_fx="max")

    def _plan(self) -> Plan:
        raise NotImplementedError

    @contextmanager
    def _reading(
        self, preds: ArrayLike, target: ArrayLike, weights: ArrayLike | None
    ) -> Iterator[Predictions]:
        try:
            yield read_predictions(preds, target, weights, self.from_logits, self.ignore_index)
        except Exception:
            self._update_count -= 1  # torchmetrics counts an update before it runs
            raise

    def _summarise(self, rows: Predictions, columns: list[Name], scores: Tensor) -> Part:
        plan = self._plan()
        if isinstance(plan, BySums):
            return Part({"sums": plan.sums(rows, scores), "total": rows.mass.sum()[None]}, columns)
        if self.bins is None:
            return Part.of_rows(rows, scores, columns)
        return Part({"bins": histograms(rows, scores, plan.as_predictions, self.bins)}, columns)

    def _add(self, rows: Predictions, part: Part) -> None:
        """Change the state, as the last step of an update.

        The list is replaced and never edited, since a collection may share it between metrics.
        """
        self._batch = None
        if len(rows) == 0 or (rows.weights is not None and not rows.weights.any()):
            return
        if not part.keeps_rows:
            self.parts = [combine([*decode(self.parts), part]).encode().to(self.device)]
        else:
            if part.columns and any(len(blob) for blob in self.parts):
                check_columns(self._columns or next(decode(self.parts)), part)
            parts = [*self.parts, part.encode().to(self.device)]
            # Merging equals keeps the list logarithmically short.
            while len(parts) > 1 and len(parts[-1]) >= len(parts[-2]):
                parts[-2:] = [torch.cat([parts[-2].to(self.device), parts[-1]])]
            self.parts, self._columns = parts, Part({}, part.columns)
        if self._forwarding:
            self._batch = part

    def _pools(self, part: Part, plan: ByLevels) -> Iterator[Levels]:
        if part.keeps_rows:
            return pools(part.rows, part.tensors["scores"], plan.as_predictions)
        return (from_histogram(sums) for sums in part.tensors["bins"].numpy())

    def _value(self, part: Part) -> float:
        plan = self._plan()
        if isinstance(plan, BySums):
            return float(part.tensors["sums"].max()) / checked_total(part.tensors["total"])
        return plan.value(self._pools(part, plan))

    def _as_result(self, value: float) -> Tensor:
        device = "cpu" if self.device.type == "mps" else self.device
        return torch.tensor(value, dtype=torch.float64, device=device)

    def _state(self) -> Part:
        """Everything seen so far: on all ranks while synchronised, otherwise on this one."""
        try:
            parts = list(decode([self.parts] if isinstance(self.parts, Tensor) else self.parts))
            if not parts:
                raise ValueError(NO_ROWS)
            return combine(parts)
        except ValueError:
            self.unsync(should_unsync=self._is_synced)  # torchmetrics would stay synchronised
            raise

    def _state_of_all_ranks(self) -> Part:
        with self.sync_context(self.dist_sync_fn, should_sync=self.sync_on_compute):
            return self._state()

    def compute(self) -> Tensor:
        """The value over every row seen since the last reset."""
        return self._as_result(self._value(self._state()))

    def forward(self, *args: GroupColumns | None, **kwargs: GroupColumns | None) -> Tensor:
        """Update, and return the value of this batch alone: NaN if none of its rows counts."""
        if self.dist_sync_on_step or self._is_synced:
            return super().forward(*args, **kwargs)
        # torchmetrics' own forward would copy the whole state on every call.
        self._forwarding = True
        try:
            self.update(*args, **kwargs)
            value = torch.nan if self._batch is None else self._value(self._batch)
        finally:
            self._forwarding, self._batch = False, None
        self._forward_cache = self._as_result(value)
        return self._forward_cache

    def sync(self, *args: SyncOption, **kwargs: SyncOption) -> None:
        """Gather the state of all ranks."""
        if not self._is_synced and not self.parts:
            # torchmetrics would send floats in place of an empty list, and the gather would abort.
            self.parts = [torch.empty(0, dtype=torch.uint8, device=self.device)]
        super().sync(*args, **kwargs)  # type: ignore[arg-type]

    def error_bound(self) -> float:
        """How far, at most, `bins` has moved `compute()` from its exact value; 0 without bins.

        Under torch.distributed, call it on every rank.
        """
        sums = self._state_of_all_ranks().tensors.get("bins")
        if sums is None:
            return 0.0
        heaviest = float(sums[:, 1].max() / sums[0, 1].sum())
        return self._bin_error[0] * heaviest + self._bin_error[1] / sums.shape[-1]

    def plot(
        self, val: Tensor | Sequence[Tensor] | None = None, ax: Axes | None = None
    ) -> tuple[Figure, Axes]:
        """Plot one value or a list of them, by default `compute()`. Returns (figure, axes)."""
        return self._plot(val, ax)  # type: ignore[return-value]  # one plot has one Axes
