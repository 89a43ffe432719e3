"""One network and its Adam state, for `OnlineGradient`. Rows come and go as float32 arrays."""

import math
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch._oracles import Networks, Perceptron

Slopes = Callable[[np.ndarray], np.ndarray]
"""From the (N,) outputs to the objective's derivatives in them."""
AdamState = list[tuple[int, dict[str, Tensor]]]
"""The items of `torch.optim.Adam`'s state. It is part of the file format."""

_BETAS, _EPSILON = (0.9, 0.999), 1e-8
_LEAST_MOMENT = 1e-30
"""An idle weight's moments stop decaying here, short of subnormal numbers, which are slow."""


class ModuleTrainer:
    """Any network, through autograd."""

    def __init__(self, networks: Networks, adam: AdamState) -> None:
        self.networks = networks.eval()
        trained = [parameter for parameter in networks.parameters() if parameter.requires_grad]
        self._optimizer = torch.optim.Adam(trained, fused=True)
        self._optimizer.load_state_dict({**self._optimizer.state_dict(), "state": dict(adam)})

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        with torch.no_grad(), torch.autocast("cpu", enabled=False):
            return self.networks(torch.from_numpy(inputs))[:, 0].float().numpy()

    def step(self, inputs: np.ndarray, slopes: Slopes, learning_rate: float) -> None:
        with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
            with torch.enable_grad():
                outputs = self.networks(torch.from_numpy(inputs))[:, 0]
            outputs.backward(torch.from_numpy(slopes(outputs.detach().numpy())))
            (group,) = self._optimizer.param_groups
            group["lr"] = learning_rate
            if all(p.grad.isfinite().all() for p in group["params"] if p.grad is not None):
                self._optimizer.step()
            self._optimizer.zero_grad()

    def state(self) -> tuple[Networks, AdamState]:
        return self.networks, list(self._optimizer.state_dict()["state"].items())


class PerceptronTrainer:
    """`ModuleTrainer`'s steps for a network of absolute values, in NumPy and a tenth of the time.

    The parameters, their gradient and each of Adam's moments are one flat array.
    """

    def __init__(self, networks: Perceptron, adam: AdamState) -> None:
        parameters = [*networks.weights, *networks.biases]
        self._shapes = [parameter.shape for parameter in parameters]
        self._flat = _flattened(parameters)
        self._gradient, self._first, self._second = (np.zeros_like(self._flat) for _ in range(3))
        self._steps = int(adam[0][1]["step"]) if adam else 0
        if adam:
            self._first = _flattened([own["exp_avg"] for _, own in adam])
            self._second = _flattened([own["exp_avg_sq"] for _, own in adam])
        self._layers, self._slopes = self._layers_of(self._flat), self._layers_of(self._gradient)

    def __reduce__(self) -> Any:
        return PerceptronTrainer, self.state()  # a copy's layers must be views of its own array

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self._sums(inputs)[-1][:, 0]

    def step(self, inputs: np.ndarray, slopes: Slopes, learning_rate: float) -> None:
        sums = self._sums(inputs)
        upstream = slopes(sums[-1][:, 0])[:, None]
        for depth in reversed(range(len(sums))):
            weight, bias = self._slopes[depth]
            upstream.T.dot(np.abs(sums[depth - 1]) if depth else inputs, out=weight)
            np.add.reduce(upstream, out=bias[0])
            if depth:
                upstream = upstream.dot(self._layers[depth][0]) * np.sign(sums[depth - 1])
        gradient = self._gradient
        if not np.isfinite(gradient).all():
            return
        self._steps += 1
        self._first += (1 - _BETAS[0]) * (gradient + _LEAST_MOMENT - self._first)
        self._second += (1 - _BETAS[1]) * (gradient * gradient + _LEAST_MOMENT - self._second)
        unbias, root = 1 - _BETAS[0] ** self._steps, math.sqrt(1 - _BETAS[1] ** self._steps)
        size = learning_rate * root / unbias
        self._flat -= size * self._first / (np.sqrt(self._second) + _EPSILON * root)

    def state(self) -> tuple[Networks, AdamState]:
        parameters, firsts, seconds = (
            [torch.tensor(part) for part in self._parts(flat)]
            for flat in (self._flat, self._first, self._second)
        )
        step, depth = torch.tensor(self._steps, dtype=torch.float64), len(self._layers)
        adam = [
            (place, {"step": step, "exp_avg": first, "exp_avg_sq": second})
            for place, (first, second) in enumerate(zip(firsts, seconds, strict=True))
        ]
        return Perceptron(parameters[:depth], parameters[depth:], "abs"), adam

    def _sums(self, inputs: np.ndarray) -> list[np.ndarray]:
        """Each layer's outputs, before its activation."""
        sums: list[np.ndarray] = []
        for weight, bias in self._layers:
            sums.append((np.abs(sums[-1]) if sums else inputs).dot(weight.T) + bias)
        return sums

    def _parts(self, flat: np.ndarray) -> list[np.ndarray]:
        spans = pairwise(accumulate((shape.numel() for shape in self._shapes), initial=0))
        return [flat[a:b].reshape(shape) for (a, b), shape in zip(spans, self._shapes, strict=True)]

    def _layers_of(self, flat: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        parts = self._parts(flat)
        weights, biases = parts[: len(parts) // 2], parts[len(parts) // 2 :]
        return [(weight[0], bias[0].T) for weight, bias in zip(weights, biases, strict=True)]


Trainer = ModuleTrainer | PerceptronTrainer


def trainer_for(networks: Networks, adam: AdamState) -> Trainer:
    if type(networks) is Perceptron and (
        networks.activation == "abs" or len(networks.weights) == 1
    ):
        return PerceptronTrainer(networks, adam)
    return ModuleTrainer(networks, adam)


def _flattened(tensors: list[Tensor]) -> np.ndarray:
    return np.concatenate([tensor.numpy(force=True).ravel() for tensor in tensors])
