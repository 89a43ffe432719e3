"""The log-loss's curvature in the weights that APCAL sets, for Newton steps.

The outputs share the weight of each function, and each has its own weights for the tests. So the
tests are solved for output by output, in time linear in the number of outputs.
"""

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import Likelihood, Ranks

_MOST_PASSES = 16


class Curvature:
    """Vectors over the weights are float64, on the CPU.

    Args:
        probs: (k, N).
        functions: L of (k, N).
        tests: (N, M), the same for every output.
        ridges: What to add to the functions' curvature, and to each test's.

    Attributes:
        shared: (L, L), among the functions.
        own: (k, M, M), a bound on that among each output's tests.
        reduced: (L, L), among the functions if the tests' weights follow them.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        probs: Tensor,
        weights: Tensor,
        functions: list[Tensor],
        tests: Tensor,
        ridges: tuple[float, Tensor],
        ranks: Ranks,
    ) -> None:
        (outputs, _), count, width = probs.shape, len(functions), tests.shape[1]
        shared, cross = probs.new_zeros(count, count), probs.new_zeros(outputs, width, count)
        for place, function in enumerate(functions):
            moved = likelihood.change(probs, function).mul_(weights)
            shared[place] = torch.stack([moved.flatten() @ other.flatten() for other in functions])
            cross[..., place] = moved @ tests
        variances = likelihood.coupling * weights * probs * (1 - probs)
        if outputs < width:
            own = torch.stack([(tests.T * variance) @ tests for variance in variances])
        else:
            own = torch.stack([(variances * test) @ tests for test in tests.T], dim=1)
        shared, cross, own = (ranks.sum(part.cpu().double()) for part in (shared, cross, own))
        # The sums were taken in float32. The relative term outweighs their rounding errors.
        self.shared = shared + torch.diag(ridges[0] + 1e-5 * shared.diagonal())
        self.own = own + ridges[1].diag()
        self._following = torch.linalg.solve(self.own, cross)
        self.reduced = self.shared - (cross.mT @ self._following).sum(0)

    def bounded_step(self, shared: Tensor, own: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """The functions' best step between the limits, from (L,) slopes and the tests' (k, M).

        Clipping Newton's step would not do: of two like functions, one would make up for a fall of
        the other that does not happen.
        """
        slopes = (shared - (own[:, None] @ self._following).sum(0)[0]).numpy()
        curvature, lows, highs = self.reduced.numpy(), low.numpy(), high.numpy()
        step = np.zeros_like(slopes).clip(lows, highs)
        for _ in range(_MOST_PASSES):  # towards the best step of those that no limit holds
            pull = slopes - curvature @ step
            free = ((step > lows) | (pull > 0)) & ((step < highs) | (pull < 0))
            while True:
                move = np.zeros_like(step)
                move[free] = np.linalg.solve(curvature[np.ix_(free, free)], pull[free])
                held = ((step <= lows) & (move < 0)) | ((step >= highs) & (move > 0))
                if not held.any():
                    break
                free &= ~held
            limits = np.where(move < 0, lows, highs)
            rooms = np.divide(limits - step, move, out=np.full_like(step, np.inf), where=move != 0)
            if (room := rooms.min()) >= 1:
                return torch.from_numpy(step + move)
            step = np.where(rooms == room, limits, step + room * move)
        return torch.from_numpy(step)

    def test_step(self, own: Tensor, change: Tensor) -> Tensor:
        """The tests' Newton step from their slopes, when the functions' weights change so."""
        return torch.linalg.solve(self.own, own[..., None])[..., 0] - self._following @ change
