"""A stream's own random numbers."""

import numpy as np
import torch

_BLOCK = 512


class Draws:
    """A CPU generator's uniform numbers, fetched in blocks: one costs nearly as much as many."""

    def __init__(self, generator: torch.Generator) -> None:
        self._before_block = generator.get_state()
        self._block, self._used = np.zeros(0, np.float32), 0

    def take(self, count: int) -> np.ndarray:
        if self._used + count > len(self._block):
            generator = self.generator()
            self._before_block = generator.get_state()
            self._block, self._used = _uniform(max(count, _BLOCK), generator), 0
        self._used += count
        return self._block[self._used - count : self._used]

    def generator(self) -> torch.Generator:
        """A new one that has given exactly the numbers taken so far."""
        generator = torch.Generator().set_state(self._before_block)
        _uniform(self._used, generator)
        return generator


def _uniform(count: int, generator: torch.Generator) -> np.ndarray:
    return torch.rand(count, generator=generator, dtype=torch.float32, device="cpu").numpy()
