"""What all our metrics share: reading a batch, keeping it or its sums, and computing."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Unpack

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import check_task, uncompiled
from omnitorch._measures import (
    NO_ROWS,
    Average,
    ByLevels,
    BySums,
    Competitors,
    Name,
    Plan,
    Predictions,
    averaged,
    check_average,
    check_bins,
    check_reading,
    check_scores,
    checked_total,
    histograms,
    means,
    on_device,
    read_predictions,
    values_of_bins,
    values_of_rows,
)
from omnitorch.metrics._bytes import BytesMetric, as_list
from omnitorch.metrics._options import TorchmetricsOptions
from omnitorch.metrics._state import Part, check_columns, combine, decode
from omnitorch.typing import ArrayLike, GroupColumns, Task

_BYTES_PER_BIN = 24  # three sums in float64


class BaseMetric(BytesMetric):
    """A metric that keeps its rows, or sums over them, as encoded `Part`s."""

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    plot_lower_bound: float | None = 0.0

    task: Task = "binary"
    average: Average = "max"
    _shape: tuple[int, ...] = ()  # of the result

    def __init__(
        self,
        *,
        from_logits: bool = False,
        ignore_index: int | None = None,
        bins: int | None = None,
        task: Task = "binary",
        average: Average = "max",
        **kwargs: Unpack[TorchmetricsOptions],
    ) -> None:
        super().__init__(**kwargs)
        check_bins(bins)
        check_reading(from_logits, ignore_index)
        self.from_logits, self.ignore_index, self.bins = from_logits, ignore_index, bins
        self.task, self.average = check_task(task), check_average(average)
        self._forwarding = False
        self._batch: Part | None = None
        self._columns: Part | None = None
        self._distinguish()

    def _distinguish(self, *settings: object) -> None:
        """MetricCollection shares a state between metrics whose first states are equal, so the
        settings that shape the state are made part of it."""
        described = repr((self.from_logits, self.ignore_index, self.bins, self.task, *settings))
        digest = hashlib.sha256(described.encode()).digest()
        self.add_state("settings", torch.tensor(list(digest)), dist_reduce_fx="max")

    def _plan(self) -> Plan:
        raise NotImplementedError

    def _binning_error(self) -> tuple[float, float]:
        """Bins move the value by at most [0] × the heaviest one's share + [1] / bins."""
        return 4, 4

    @contextmanager
    def _reading(
        self, preds: ArrayLike, target: ArrayLike, weights: ArrayLike | None
    ) -> Iterator[Predictions]:
        try:
            yield read_predictions(
                preds, target, weights, self.from_logits, self.ignore_index, task=self.task
            )
        except Exception:
            self._update_count -= 1  # torchmetrics counts an update before it runs
            raise

    def _summarise(self, rows: Predictions, columns: list[Name], scores: Competitors) -> Part:
        plan = self._plan()
        if isinstance(plan, BySums):
            sums = {"sums": plan.sums(rows, scores), "total": plan.totals(rows)}
            return Part(sums, columns, width=rows.width)
        assert isinstance(scores, Tensor)
        if self.bins is not None and rows.task == "binary":
            return self._binned(rows, columns, scores)
        if self.bins is not None:
            check_scores(scores)
        return Part.of_rows(rows, scores, columns)

    def _binned(self, rows: Predictions, columns: list[Name], scores: Tensor) -> Part:
        plan = self._plan()
        assert isinstance(plan, ByLevels) and self.bins is not None
        sums = histograms(rows, scores, plan.as_predictions, self.bins)
        return Part({"bins": torch.from_numpy(sums)}, columns, width=rows.width)

    def _combined(self, parts: list[Part]) -> Part:
        """One part for all of them. With `bins`, rows that were waiting are put in their bins."""
        waiting = [part for part in parts if part.keeps_rows]
        if self.bins is None or not waiting:
            return combine(parts)
        joined = combine(waiting)
        binned = self._binned(joined.rows, joined.columns, joined.tensors["scores"])
        return combine([*(part for part in parts if not part.keeps_rows), binned])

    def _is_full(self, blobs: list[Tensor], part: Part) -> bool:
        """Adding a batch to many outputs' bins is slow, so rows wait until they fill as much."""
        if self.bins is None:
            return False
        pools = 1 + len(part.columns)
        return sum(map(len, blobs)) > 2 * _BYTES_PER_BIN * self.bins * part.width * pools

    def _add(self, rows: Predictions, part: Part) -> None:
        """Change the state, as the last step of an update.

        The list is replaced and never edited, since a collection may share it between metrics.
        """
        self._batch = None
        self._shape = rows.preds.shape[1:] if self.average is None else ()
        if len(rows) == 0 or (rows.weights is not None and not rows.weights.any()):
            self._ensure_bytes()
            return
        if not part.keeps_rows:
            self.parts = [combine([*decode(self.parts), part]).encode().to(self.device)]
        else:
            if (part.columns or rows.task != "binary") and any(len(blob) for blob in self.parts):
                check_columns(self._columns or next(decode(self.parts)), part)
            parts = [*self.parts, part.encode().to(self.device)]
            if self._is_full(parts, part):
                parts = [self._combined(list(decode(parts))).encode().to(self.device)]
            # Merging equals keeps the list logarithmically short.
            while len(parts) > 1 and len(parts[-1]) >= len(parts[-2]):
                parts[-2:] = [torch.cat([parts[-2].to(self.device), parts[-1]])]
            self.parts, self._columns = parts, Part({}, part.columns, width=part.width)
        if self._forwarding:
            self._batch = part

    def _values(self, part: Part) -> np.ndarray:
        """Each output's value."""
        plan = self._plan()
        if isinstance(plan, BySums):
            return means(part.tensors["sums"], part.tensors["total"]).max(0)
        if part.keeps_rows:
            return values_of_rows(plan, part.rows, part.tensors["scores"])
        sums = part.tensors["bins"].numpy()
        checked_total(sums[..., 0, 1, :].sum(-1).max())
        return values_of_bins(plan, sums)

    def _result(self, part: Part) -> Tensor:
        return averaged(self._values(part), self.task, self.average, self.device)

    def _state(self) -> Part:
        """Everything seen so far: on all ranks while synchronised, otherwise on this one."""
        try:
            parts = list(decode(as_list(self.parts)))
            if not parts:
                raise ValueError(NO_ROWS)
            return self._combined(parts)
        except ValueError:
            self.unsync(should_unsync=self._is_synced)  # torchmetrics would stay synchronised
            raise

    def _state_of_all_ranks(self) -> Part:
        with self.sync_context(self.dist_sync_fn, should_sync=self.sync_on_compute):
            return self._state()

    def compute(self) -> Tensor:
        """The value over every row seen since the last reset.

        Returns:
            A float64 scalar, or (k,) values with ``average=None``.

        Raises:
            ValueError: No row has counted yet.
        """
        return self._result(self._state())

    @uncompiled
    def forward(self, *args: GroupColumns | None, **kwargs: GroupColumns | None) -> Tensor:
        """Add a batch, and measure it alone.

        Args:
            args, kwargs: Those of `update`.

        Returns:
            The batch's value, or NaN if none of its rows counts.

        Raises:
            ValueError: As in `update`.
        """
        if self.dist_sync_on_step or self._is_synced:
            return super().forward(*args, **kwargs)
        # torchmetrics' own forward would copy the whole state on every call.
        self._forwarding = True
        try:
            self.update(*args, **kwargs)
            if self._batch is None:
                value = on_device(torch.full(self._shape, torch.nan), self.device)
            else:
                value = self._result(self._combined([self._batch]))
        finally:
            self._forwarding, self._batch = False, None
        self._forward_cache = value
        return value

    def reset(self) -> None:
        """Forget every row."""
        self._columns = None
        super().reset()

    def error_bound(self) -> float:
        """How far ``bins`` can have moved the value. Call it on every rank, if there are several.

        Returns:
            The bound, which is 0 without bins.
        """
        sums = self._state_of_all_ranks().tensors.get("bins")
        if sums is None:
            return 0.0
        mass = sums[..., 1, :]
        heaviest = float((mass.amax(-1) / mass.sum(-1)).nan_to_num().max())
        by_share, by_width = self._binning_error()
        return by_share * heaviest + by_width / sums.shape[-1]
