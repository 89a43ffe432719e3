"""The ordinary network that is trained when a table brings no scores."""

import copy

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from tqdm import trange

from omnitorch._core import generator_for
from omnitorch._lightning import Split
from omnitorch._oracles import Perceptron
from omnitorch.typing import Task

_ROWS_PER_STEP = 256
_CHECK_EVERY = 25
_PATIENCE = 10  # Checks without a gain.


def untrained(width: int, outputs: int, seed: int) -> Perceptron:
    return Perceptron.random([width, 128, 128], generator=generator_for(seed, 0), outputs=outputs)


def train(
    network: Perceptron, rows: Split, seed: int, *, task: Task, steps: int, stop_early: bool
) -> None:
    """Adam on the log-loss. To stop early, an eighth of the rows are watched, not trained on."""
    weights = torch.ones(len(rows.y)) if rows.weights is None else rows.weights
    weights = weights / weights.mean()

    def loss(chosen: Tensor | slice) -> Tensor:
        logits, y = network(rows.x[chosen]), rows.y[chosen]
        if task == "multiclass":
            return (cross_entropy(logits, y, reduction="none") * weights[chosen]).mean()
        return binary_cross_entropy_with_logits(logits, y.view_as(logits), weights[chosen, None])

    watched = min(max(len(rows.y) // 8, 1), 20_000) if stop_early else 0
    generator = generator_for(seed, 1)
    optimizer = torch.optim.Adam(network.parameters(), lr=1e-3)
    best_loss, best_step, best_state = torch.inf, 0, network.state_dict()
    for step in trange(1, steps + 1, desc="base network", delay=1, leave=False, disable=None):
        optimizer.zero_grad()
        loss(torch.randint(watched, len(rows.y), (_ROWS_PER_STEP,), generator=generator)).backward()
        optimizer.step()
        if watched and step % _CHECK_EVERY == 0:
            with torch.no_grad():
                current = float(loss(slice(watched)))
            if current < best_loss:
                best_loss, best_step = current, step
                best_state = copy.deepcopy(network.state_dict())
            elif step - best_step >= _PATIENCE * _CHECK_EVERY:
                break
    optimizer.zero_grad()
    network.load_state_dict(best_state)
