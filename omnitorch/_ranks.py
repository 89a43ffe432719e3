"""What processes exchange when the rows are sharded: sums, and summaries made by the first."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from omnitorch._stored import pack, unpack


@dataclass(frozen=True)
class Ranks:
    """This process's place in the default process group. The default is a process on its own."""

    index: int = 0
    count: int = 1
    device: torch.device | None = None
    """Where the backend wants the tensors that it exchanges."""

    def sum(self, tensor: Tensor) -> Tensor:
        if self.count == 1:
            return tensor
        total = tensor.detach().to(self.device, copy=True, memory_format=torch.contiguous_format)
        dist.all_reduce(total)
        return total.to(tensor.device)

    def first(self, make: Callable[[], Any]) -> Any:
        """What ``make`` returns on the first rank, which must be something that `pack` takes."""
        if self.count == 1:
            return make()
        box = [pack(make()) if self.index == 0 else None]
        dist.broadcast_object_list(box, device=self.device)
        return unpack(box[0])


ALONE = Ranks()
