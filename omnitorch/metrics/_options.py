"""The keyword arguments that a metric passes on to its base classes."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypedDict

from torch import Tensor

from omnitorch._deferred import deferred
from omnitorch._measures import Average
from omnitorch.typing import Task

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup
else:
    ProcessGroup = deferred("torch.distributed:ProcessGroup")  # some builds of torch lack it

Gather = Callable[..., list[Tensor]]
SyncOption = Gather | ProcessGroup | bool | Callable[[], bool] | None


class TorchmetricsOptions(TypedDict, total=False):
    """Those of `torchmetrics.Metric`."""

    compute_on_cpu: bool
    compute_with_cache: bool
    dist_sync_fn: Gather | None
    dist_sync_on_step: bool
    distributed_available_fn: Callable[[], bool] | None
    process_group: ProcessGroup | None
    sync_on_compute: bool


class RowOptions(TorchmetricsOptions, total=False):
    """Those of every metric here."""

    from_logits: bool
    ignore_index: int | None
    bins: int | None


class MetricOptions(RowOptions, total=False):
    """Those of a metric that serves every task."""

    task: Task
    average: Average
