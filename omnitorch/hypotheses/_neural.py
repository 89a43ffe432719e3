"""Neural hypothesis classes: their ERM oracle is gradient descent on a weighted loss.

Minimising Σ w_i c(x_i) over c in [−1, 1] is classification, with labels sign(−w_i) and weights
|w_i|. Weighted cross-entropy stands in for that loss, so the oracle is a heuristic.
"""

import copy
import inspect
from abc import abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor, nn

from omnitorch._core import ALONE, Ranks, Stored, borrowed_global_state, check_count
from omnitorch._oracles import (
    Encoded,
    Networks,
    NeuralOracle,
    Oracle,
    Perceptron,
    Ramps,
    Standardized,
    Training,
    UserNetworks,
)
from omnitorch.hypotheses._base import HypothesisClass, if_given, size_or_usual
from omnitorch.losses import LossClass

_STEPS, _WIDTH = 80, 32
# Several outputs share a wider network, which is trained on from call to call.
_SHARED_STEPS, _SHARED_WIDTH, _SHARED_BATCH = 200, 256, 256
_LEAST_DROPOUT, _MOST_DROPOUT = 0.2, 0.5
_ROWS_FOR_INPUT = 10
"""With so many rows for each of the network's inputs, dropout is half way between its limits."""


class _NeuralClass(HypothesisClass):
    def __init__(
        self, steps: int | None, batch_size: int | None, learning_rate: float, hard_thresholds: bool
    ) -> None:
        if not 0 < learning_rate < float("inf"):
            raise ValueError(f"learning_rate must be above 0, got {learning_rate!r}")
        self.steps = size_or_usual("steps", steps, _STEPS)
        self.batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self.learning_rate, self.hard_thresholds = learning_rate, hard_thresholds

    def _settings(self) -> dict[str, object]:
        """The arguments that can be stored, as plain values."""
        sizes = {name: int(own) for name, own in vars(self).items() if name in ("steps", "width")}
        return {name: own for name, own in vars(self).items() if name != "factory"} | sizes

    def _encoder(self, features: Tensor, outputs: int) -> Stored:
        return Standardized.fit(features)

    @abstractmethod
    def _networks(
        self, inputs: int, copies: int, generator: torch.Generator, outputs: int = 1
    ) -> Networks: ...

    def _training(self, rows: int, inputs: int, outputs: int) -> Training:
        steps = int(self.steps) if outputs == 1 else if_given(self.steps) or _SHARED_STEPS
        # About three passes over the rows in a call: more, and a small table is learnt by heart.
        size = min(max(rows * 16 // (5 * steps), 128 if outputs == 1 else _SHARED_BATCH), 8192)
        return Training(steps, self.batch_size or size, self.learning_rate, self.hard_thresholds)

    def _oracle(
        self,
        features: Tensor,
        *,
        generator: torch.Generator,
        losses: LossClass | None = None,
        copies: int = 1,
        outputs: int = 1,
        ranks: Ranks = ALONE,
        sharp: bool = False,
    ) -> Oracle:
        inputs = Encoded(ranks.first(lambda: self._encoder(features, outputs)), features)
        networks = self._networks(inputs.width, copies, generator, outputs).to(features.device)
        training = self._training(int(ranks.sum(torch.tensor(inputs.rows))), inputs.width, outputs)
        training = training._replace(sharp=sharp or training.sharp)
        seed = int(torch.randint(2**62, (), generator=generator))
        return NeuralOracle(inputs, networks, training, losses, ranks, seed)


class MLP(_NeuralClass):
    """Small networks on a piecewise-linear encoding of the features and the base model's logit.

    Each hidden unit is an absolute value, which is a tied pair of ReLUs. Being even, it responds to
    a product of two features from its first step, where a ReLU starts on a plateau.

    Args:
        width: The units in each hidden layer. By default 32, or 256 for several classes or labels,
            whose network also has dropout.
        depth: The number of hidden layers.
        steps: The Adam steps in one epoch. By default 80, or 200 for several classes or labels.
        batch_size: The rows in a step. By default it grows with the number of rows.
        learning_rate: Adam's. It falls to 0 over the second half of an epoch.
        hard_thresholds: Return the best single threshold of the trained network, which is the
            exact ERM for Th ∘ h. By default a mean of its thresholds, which predicts better.

    Raises:
        ValueError: A size is not a positive whole number, or the learning rate is not above 0.
    """

    _sees_logit, _most_levels = True, 16

    def __init__(
        self,
        *,
        width: int | None = None,
        depth: int = 1,
        steps: int | None = None,
        batch_size: int | None = None,
        learning_rate: float = 0.015,
        hard_thresholds: bool = False,
    ) -> None:
        self.width = size_or_usual("width", width, _WIDTH)
        self.depth = check_count("depth", depth)
        super().__init__(steps, batch_size, learning_rate, hard_thresholds)

    def _encoder(self, features: Tensor, outputs: int) -> Stored:
        bins = torch.full((features.shape[1],), 8)
        bins[-outputs:] = -(-16 // (outputs + 1))  # the logits, which come last, share their bins
        return Ramps.fit(features, bins=bins, budget=256, variance=0.4)

    def _networks(
        self, inputs: int, copies: int, generator: torch.Generator, outputs: int = 1
    ) -> Networks:
        width = int(self.width) if outputs == 1 else if_given(self.width) or _SHARED_WIDTH
        sizes = [inputs, *[width] * self.depth]
        return Perceptron.random(
            sizes, generator=generator, copies=copies, activation="abs", outputs=outputs
        )

    def _training(self, rows: int, inputs: int, outputs: int) -> Training:
        scarcity = inputs / (inputs + rows / _ROWS_FOR_INPUT)
        dropout = _LEAST_DROPOUT + (_MOST_DROPOUT - _LEAST_DROPOUT) * scarcity
        return super()._training(rows, inputs, outputs)._replace(dropout=dropout * (outputs > 1))


class Linear(_NeuralClass):
    """Linear functions of the features.

    Args:
        steps, batch_size, learning_rate, hard_thresholds: As in `MLP`.

    Raises:
        ValueError: A size is not a positive whole number, or the learning rate is not above 0.
    """

    def __init__(
        self,
        *,
        steps: int = 80,
        batch_size: int | None = None,
        learning_rate: float = 0.03,
        hard_thresholds: bool = False,
    ) -> None:
        super().__init__(steps, batch_size, learning_rate, hard_thresholds)

    def _networks(
        self, inputs: int, copies: int, generator: torch.Generator, outputs: int = 1
    ) -> Networks:
        return Perceptron.random([inputs], generator=generator, copies=copies, outputs=outputs)


class Network(_NeuralClass):
    """Any architecture of your own.

    Args:
        factory: Returns a new module, given the number of features or given nothing. The module
            maps (N, features) standardised float32 values to (N,) or (N, 1), or to (N, k) for k
            classes or labels.
        steps, batch_size, learning_rate, hard_thresholds: As in `MLP`.

    Raises:
        TypeError: ``factory`` is a module, and not a function that builds one.
        ValueError: A size is not a positive whole number, or the learning rate is not above 0.
    """

    def __init__(
        self,
        factory: Callable[..., nn.Module],
        *,
        steps: int = 80,
        batch_size: int | None = None,
        learning_rate: float = 0.01,
        hard_thresholds: bool = False,
    ) -> None:
        if isinstance(factory, nn.Module) or not callable(factory):
            raise TypeError(
                "a hypothesis class needs a function that builds a network, such as "
                f"lambda features: nn.Linear(features, 1), not a {type(factory).__name__}"
            )
        self.factory = factory
        super().__init__(steps, batch_size, learning_rate, hard_thresholds)

    def _build(self, inputs: int, generator: torch.Generator) -> nn.Module:
        parameters = inspect.signature(self.factory).parameters.values()
        needs_one = any(p.default is p.empty and p.kind <= p.VAR_POSITIONAL for p in parameters)
        arguments = [inputs] if needs_one else []
        with borrowed_global_state(generator, torch.device("cpu")):
            module = self.factory(*arguments)
            if not isinstance(module, nn.Module):
                raise TypeError(f"the factory must return an nn.Module, not {module!r}")
            # The factory may hand out layers that the user holds too, and those must not train.
            module = copy.deepcopy(module).to("cpu", torch.float32).eval()
            with torch.no_grad():
                module(torch.zeros(2, inputs, dtype=torch.float32))  # gives lazy layers their size
        if not any(parameter.requires_grad for parameter in module.parameters()):
            raise ValueError("the factory's network has no parameters to train")
        return module

    def _networks(
        self, inputs: int, copies: int, generator: torch.Generator, outputs: int = 1
    ) -> Networks:
        return UserNetworks(
            [self._build(inputs, generator) for _ in range(copies)], inputs, outputs
        )
