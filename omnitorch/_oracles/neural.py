"""The neural ERM oracle, in steps small enough for Lightning's loop to drive."""

import copy
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from omnitorch._core import Ranks, Stored, borrowed_global_state, generator_for
from omnitorch._oracles.atoms import FAITHFUL_SIZE, as_atom
from omnitorch._oracles.encoding import Encoded
from omnitorch._oracles.networks import Networks, UserNetworks
from omnitorch._oracles.objective import CrossEntropy
from omnitorch._oracles.oracle import Oracle
from omnitorch.losses import LossClass


class Training(NamedTuple):
    steps: int
    batch_size: int
    """Over all the ranks."""
    learning_rate: float
    sharp: bool
    dropout: float = 0.0
    """Of a `Perceptron`'s hidden units."""


class NeuralOracle(Oracle):
    """One call is `set_weights`, an optimiser step on `loss` for each of `batches`, and `atom`.

    Each call starts from the hidden layers of the one before. Its batches depend on the seed and
    on `calls` alone, so a resumed run draws the same ones.
    """

    def __init__(
        self,
        inputs: Encoded,
        networks: Networks,
        training: Training,
        losses: LossClass | None,
        ranks: Ranks,
        seed: int,
    ) -> None:
        self.inputs, self.networks, self.training = inputs, networks, training
        self.losses, self.ranks, self.seed = losses, ranks, seed
        self.batch_size = max(-(-training.batch_size // ranks.count), 2)

    def __call__(self, weights: Tensor) -> tuple[Stored, Tensor]:
        self.networks.clear_output()
        self.set_weights(weights)
        self.train()
        return self.atom()

    def set_weights(self, weights: Tensor, objective: CrossEntropy | None = None) -> None:
        """Set the (copies, rows) weights of the coming call, and the loss to train on instead."""
        self.weights, self._objective = weights, objective
        if objective is not None:  # row by row in memory, for the batches
            by_row = objective.scores.permute(2, 0, 1).contiguous()
            self._objective = objective._replace(scores=by_row.permute(1, 2, 0))
        else:
            sizes = self.ranks.sum(weights.abs().mean(1)) / self.ranks.count
            self._signed = (-weights / sizes.clamp(min=1e-30)[:, None]).T.contiguous()

    def optimizer(self) -> torch.optim.Adam:
        trained = [parameter for parameter in self.networks.parameters() if parameter.requires_grad]
        fused = self.inputs.features.device.type in ("cpu", "cuda")
        return torch.optim.Adam(trained, self.training.learning_rate, fused=fused or None)

    def batches(self) -> Tensor:
        """(steps, batch size) row numbers: shuffled passes over this rank's rows."""
        generator = generator_for(self.seed, self.calls, self.ranks.index)
        wanted, rows = self.training.steps * self.batch_size, self.inputs.rows
        passes = [torch.randperm(rows, generator=generator) for _ in range(-(-wanted // rows))]
        return torch.cat(passes)[:wanted].view(self.training.steps, -1)

    def learning_rate(self, step: int) -> float:
        return self.training.learning_rate * min(1.0, 2 - 2 * step / self.training.steps)

    def loss(self, batch: Tensor, step: int) -> Tensor:
        """Weighted cross-entropy on one row of `batches`."""
        batch, objective = batch.to(self.weights.device), self._objective
        with torch.autocast(batch.device.type, enabled=False):
            outputs = self._outputs(self.inputs[batch], step)
            if objective is None:
                signed = self._signed.index_select(0, batch)
                return binary_cross_entropy_with_logits(outputs, (signed > 0).float(), signed.abs())
            start = objective.scores.permute(2, 0, 1).index_select(0, batch).permute(1, 2, 0)
            target = objective.target.index_select(-1, batch)
            losses = objective.likelihood.losses(outputs.T.view_as(start) + start, target)
            return (losses * objective.training_weights(batch)).mean()

    def _outputs(self, inputs: Tensor, step: int) -> Tensor:
        rate = self.training.dropout
        if not rate and not isinstance(self.networks, UserNetworks):
            return self.networks(inputs)
        generator = generator_for(self.seed, self.calls, step, 0)
        if isinstance(self.networks, UserNetworks):
            # A user's network may hold dropout, which draws from the global generator.
            with borrowed_global_state(generator, inputs.device):
                return self.networks(inputs)

        def dropout(hidden: Tensor) -> Tensor:
            draws = torch.rand(hidden.shape[1:], generator=generator, dtype=torch.float32)
            return hidden * (draws.ge_(rate) / (1 - rate)).to(hidden.device)

        return self.networks(inputs, dropout)

    def train(self) -> None:
        """The call's steps in a plain loop, with the gradients averaged over the ranks."""
        optimizer = self.optimizer()
        (group,) = optimizer.param_groups
        self.networks.train()
        with torch.enable_grad():
            for step, batch in enumerate(self.batches()):
                group["lr"] = self.learning_rate(step)
                self.loss(batch, step).backward()
                for parameter in group["params"] if self.ranks.count > 1 else ():
                    if parameter.grad is not None:
                        parameter.grad = self.ranks.sum(parameter.grad) / self.ranks.count
                optimizer.step()
                optimizer.zero_grad()

    def atom(self) -> tuple[Stored, Tensor]:
        """End the call: a frozen copy of the networks, composed with a basis function."""
        self.calls += 1
        networks = copy.deepcopy(self.networks).eval()
        for buffer in networks.buffers() if self.ranks.count > 1 else ():
            buffer.copy_(self.ranks.first(buffer.clone))  # running statistics differ by rank
        call = self.inputs, self.weights, self.losses, self.training.sharp, self.ranks
        if self._objective is None:
            return as_atom(networks, *call)
        outputs, self._objective = self._objective.scores.shape[1], None
        self.weights = self.weights.new_empty(0)  # for many outputs both are large
        return as_atom(networks, *call, FAITHFUL_SIZE, outputs)
