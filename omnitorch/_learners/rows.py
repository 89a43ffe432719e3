"""Reading a user's data once: the base model scores it, and the results are kept."""

import random
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch import _checks
from omnitorch._learners import batches, layouts
from omnitorch._learners.sources import Prepare
from omnitorch._learners.viewer import View, Viewer
from omnitorch._random import borrowed_global_state, generator_for
from omnitorch._ranks import ALONE, Ranks

_FEWEST_ROWS = 20


@dataclass
class Rows:
    """This rank's rows, without those of weight 0."""

    view: View
    target: Tensor
    weights: Tensor
    """Scaled to add up to the effective number of rows, (Σw)² / Σw², over all ranks."""

    def __len__(self) -> int:
        return len(self.target)

    def to(self, device: torch.device) -> "Rows":
        return Rows(self.view.to(device), self.target.to(device), self.weights.to(device))


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators that loaders and datasets draw from, and then put them back.

    Iterating a DataLoader draws from torch's even if it does not shuffle.
    """
    generator, states = generator_for(seed), (random.getstate(), np.random.get_state())
    try:
        random.seed(generator.initial_seed())
        np.random.seed(generator.initial_seed())
        with borrowed_global_state(generator, torch.device("cpu")):
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def score(viewer: Viewer, batch: layouts.Batch) -> tuple[View, Tensor, Tensor]:
    """A labelled batch's view, its target, and its weights as float64 on the CPU."""
    assert batch.target is not None
    try:
        view = viewer(batch.x, batch.scores)
    except (TypeError, AttributeError) as error:
        if isinstance(batch.x, tuple) and layouts.is_column(batch.x[-1]):
            error.add_note(f"Is this (x, y, weights)? In omnitorch {layouts.TUPLE_ADVICE}")
        raise
    _checks.same_length(**{"the model's output": view.logits, "target": batch.target})
    mass = torch.ones_like(batch.target) if batch.weights is None else batch.weights
    return view, batch.target.to(view.logits.device), mass.cpu().double()


def read_rows(
    viewer: Viewer,
    data: Any,
    *,
    weights: Any = None,
    scores: Any = None,
    seed: int = 0,
    ranks: Ranks = ALONE,
    settle: bool = True,
    fewest: int = _FEWEST_ROWS,
    prepare: Prepare | None = None,
) -> Rows:
    """Check and score the data, which `batches.read` describes, and settle the viewer on it."""
    views: list[View] = []
    keys: list[Any] = []
    targets, masses, columns, scored = [], [], None, False
    with torch.no_grad(), seeded(seed):
        stream = batches.read(data, weights=weights, scores=scores, ranks=ranks, prepare=prepare)
        with batches.together(ranks):
            for numbers, batch in stream:
                with layouts.numbering(numbers):
                    view, target, mass = score(viewer, batch)
                if views and view.features.shape[1] != views[0].features.shape[1]:
                    raise ValueError(
                        "the number of features differs between batches: for inputs of varying "
                        "length, say with features= what the hypotheses should see"
                    )
                columns, scored = viewer.columns_of(batch.x), batch.scores is not None
                keys = list(batch.x) if isinstance(batch.x, Mapping) else []
                views.append(view)
                targets.append(target)
                masses.append(mass)
    empty = int(ranks.sum(torch.tensor(int(not views))))
    if empty:
        where = "" if empty == ranks.count else f" on {empty} of {ranks.count} ranks"
        raise ValueError(f"the data has no rows{where}")
    widths = torch.tensor([part.shape[1] for part in views[0][1:]])
    if ranks.sum((ranks.sum(widths) != widths * ranks.count).sum()):
        raise ValueError("the number of features or of groups differs between ranks")
    with torch.inference_mode(False), torch.no_grad():
        view = View(*(torch.cat(parts) for parts in zip(*views, strict=True)))
        views.clear()
        rows = _checked(view, torch.cat(targets), torch.cat(masses), ranks, fewest)
    low, high = rows.view.logits.aminmax()
    if viewer.output == "logits" and 0 <= low < high <= 1:
        warnings.warn(
            'the base model\'s "logits" all lie in [0, 1]: if they are probabilities, pass '
            'output="probs"',
            stacklevel=3,
        )
    if settle:
        viewer.settle(rows.view, scored=scored, columns=columns, keys=keys)
    return rows


def _checked(view: View, target: Tensor, mass: Tensor, ranks: Ranks, fewest: int) -> Rows:
    given = len(target)
    if not mass.all():
        kept = mass.nonzero()[:, 0]
        view, target, mass = view.take(kept), target[kept], mass[kept]
    local = [float(part.sum()) for part in (target.bool(), mass, mass.square())]
    sums = ranks.sum(torch.tensor([given, len(target), len(target) < 2, *local], dtype=mass.dtype))
    given, rows, starved, positives, total, squares = sums.tolist()
    which = "" if rows == given else " with a weight above 0"
    if rows == 0:
        raise ValueError(f"the data has no rows{which}")
    if rows < fewest:
        raise ValueError(f"too few rows: at least {fewest} are needed, got {rows:.0f}{which}")
    if starved and ranks.count > 1:
        raise ValueError(f"too few rows: each of the {ranks.count} ranks needs 2{which}")
    if positives in (0, rows):
        raise ValueError(
            f"target holds a single class: every row{which} has the label {int(positives > 0)}, "
            "and both 0 and 1 are needed"
        )
    if total**2 / squares < min(100, rows / 10):
        warnings.warn(
            f"the weights are so uneven that {rows:.0f} rows count as {total**2 / squares:.0f}",
            stacklevel=4,
        )
    return Rows(view, target, (mass * (total / squares)).float().to(target.device))
