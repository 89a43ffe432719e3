"""A state of bytes that survives torchmetrics' wrappers, ranks, casts and compilation."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import torch
from torch import Tensor
from torch.nn import Module
from torchmetrics import Metric

from omnitorch._core import uncompiled
from omnitorch._deferred import deferred
from omnitorch._measures import on_device
from omnitorch.metrics._options import SyncOption, TorchmetricsOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes, Figure = deferred("matplotlib.axes:Axes"), deferred("matplotlib.figure:Figure")


def as_list(blobs: Tensor | list[Tensor]) -> list[Tensor]:
    return [blobs] if isinstance(blobs, Tensor) else blobs


class BytesMetric(Metric):
    """A metric whose state is a list of uint8 tensors, and whose results are `on_device`."""

    parts: list[Tensor]
    _computed: Any
    _forward_cache: Any  # what Lightning logs for a step

    def __init__(self, **kwargs: Unpack[TorchmetricsOptions]) -> None:
        super().__init__(**kwargs)
        self.add_state("parts", [], dist_reduce_fx="cat")

    def reset(self) -> None:
        """Forget every row."""
        # torchmetrics would empty the list in place, which its Running wrapper has kept.
        self.parts = []
        super().reset()

    def _ensure_bytes(self) -> None:
        """torchmetrics would send floats in place of an empty list, and the gather would abort."""
        if not self._is_synced and not self.parts:
            self.parts = [torch.empty(0, dtype=torch.uint8, device=self.device)]

    def sync(self, *args: SyncOption, **kwargs: SyncOption) -> None:
        """Gather the state of all ranks."""
        self._ensure_bytes()
        super().sync(*args, **kwargs)  # type: ignore[arg-type]

    def _reduce_states(self, incoming_state: dict[str, Any]) -> None:
        """A wrapper that has gathered the ranks' states hands them over as one tensor."""
        blobs = [blob for blob in as_list(incoming_state["parts"]) if len(blob)]
        super()._reduce_states(incoming_state | {"parts": blobs})

    def _apply(self, fn: Callable, exclude_state: Sequence[str] = "") -> Module:
        """Results that are kept stay as they are: a cast would round them, and MPS refuse them."""
        kept = self._computed, self._forward_cache
        self._computed = self._forward_cache = None
        super()._apply(fn, exclude_state)
        self._computed, self._forward_cache = (
            None if value is None else on_device(value, self.device) for value in kept
        )
        return self

    def _wrap_update(self, update: Callable) -> Callable:
        return uncompiled(super()._wrap_update(update))

    def _wrap_compute(self, compute: Callable) -> Callable:
        return uncompiled(super()._wrap_compute(compute))

    def plot(
        self, val: Tensor | Sequence[Tensor] | None = None, ax: Axes | None = None
    ) -> tuple[Figure, Axes]:
        """Plot values of the metric.

        Args:
            val: One value or a list of them; by default that of `compute`.
            ax: The matplotlib axes to draw on; by default new ones.

        Returns:
            The figure and its axes.
        """
        return self._plot(val, ax)  # type: ignore[return-value]  # one plot has one Axes
