"""What processes exchange when the rows are sharded: sums, and summaries made by the first."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from omnitorch._core.stored import pack, unpack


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

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, in their order."""
        values = [value] * self.count
        if self.count > 1:
            dist.all_gather_object(values, value)
        return values


ALONE = Ranks()


_MESSAGE_BYTES = 400


@contextmanager
def together(ranks: Ranks) -> Iterator[None]:
    """Run code that exchanges nothing. If it fails on any rank, it fails on all."""
    failure = None
    try:
        yield
    except Exception as error:
        if ranks.count == 1:
            raise
        failure = error
    if ranks.count == 1:
        return
    texts = torch.zeros(ranks.count, _MESSAGE_BYTES, dtype=torch.int32)
    if failure is not None:
        text = f"{type(failure).__name__}: {failure}".encode()[:_MESSAGE_BYTES]
        texts[ranks.index, : len(text)] = torch.tensor(list(text))
    texts = ranks.sum(texts)
    if failure is not None:
        raise failure
    for rank, text in enumerate(bytes(row).rstrip(b"\0") for row in texts.tolist()):
        if text:
            raise ValueError(f"rank {rank} could not read its rows: {text.decode(errors='ignore')}")
