"""Finding the cheapest of finitely many actions. One with a loss that is not finite is left out."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from omnitorch._core import checks

_ENTRIES = 2**20  # expected costs that are held at one time
_TIE = 1e-13  # sums of the same costs in another order differ by less than this share


def need_finite(found: Tensor) -> None:
    if not found:
        raise ValueError("the loss is NaN or infinite for every action")


def on_envelope(
    value: Callable[[Tensor, Tensor], Tensor], probs: Tensor, actions: Tensor
) -> Tensor:
    """Each action's expected loss is a line in p: find their lower envelope, then look up."""
    starts = value(actions, torch.zeros_like(actions))
    slopes = value(actions, torch.ones_like(actions)) - starts
    usable = slopes.isfinite()
    need_finite(usable.any())
    lines = zip(
        (-slopes[usable]).tolist(),
        starts[usable].tolist(),
        actions[usable].tolist(),
        strict=True,
    )
    hull: list[tuple[float, float, float]] = []
    crossings: list[float] = []
    for fall, start, action in sorted(lines):
        if hull and fall == hull[-1][0]:
            continue
        while hull:
            crossing = (start - hull[-1][1]) / (fall - hull[-1][0])
            if not crossings or crossing > crossings[-1]:
                crossings.append(crossing)
                break
            hull.pop()
            crossings.pop()
        hull.append((fall, start, action))
    chosen = torch.bucketize(probs.contiguous(), probs.new_tensor(crossings))
    return probs.new_tensor([line[2] for line in hull])[chosen]


def one_by_one(expected: Iterable[Tensor]) -> Tensor:
    """The index of each row's cheapest action, from every action's (N,) expected costs in turn."""
    best, least = torch.tensor(0), torch.tensor(torch.inf)
    for index, cost in enumerate(expected):
        better = (cost < least) & cost.isfinite()
        best, least = torch.where(better, index, best), torch.where(better, cost, least)
    need_finite(least.isfinite().all())
    return best


def in_table(costs: Tensor, probs: Tensor) -> Tensor:
    """The index of each row's cheapest action, from (A, k) or (N, A, k) costs and (N, k) probs."""
    step = max(1, _ENTRIES // max(costs.shape[-2:]))
    found = []
    for index, part in enumerate(probs.detach().split(step)):
        part = checks.as_double(part)
        if costs.ndim == 2:
            expected = part @ costs.to(part).T
        else:
            own = costs[index * step : (index + 1) * step].to(part)
            expected = (own @ part[:, :, None])[:, :, 0]
        least = expected.amin(1, keepdim=True)
        found.append((expected <= least + _TIE * least.abs()).byte().argmax(1))
    return torch.cat(found).to(probs.device)
