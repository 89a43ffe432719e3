"""Borrowing a user's layers in evaluation mode, and giving them back as they were."""

import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from omnitorch._core import Stored, reach_of

_lock = threading.RLock()
_borrowers: Counter[int] = Counter()
"""For the id of each layer that is out of training mode on loan, how many calls are using it."""
_weights: dict[int, list[tuple[Tensor, Tensor]]] = {}
"""For each of those that has its own ``train``, its tensors and the values that they had."""


@contextmanager
def evaluating(*functions: Any) -> Iterator[None]:
    """Evaluation mode for every layer that the functions are seen to reach."""
    modules = [module for function in functions for module in reach_of(function).modules]
    loan = Loan()
    try:
        loan.take(layer for module in modules for layer in module.modules())
        yield
    finally:
        loan.give_back()


@contextmanager
def evaluating_in_graph(modules: list[nn.Module]) -> Iterator[None]:
    """`evaluating` for a graph compiler, which can follow neither locks nor a search."""
    layers = [layer for module in modules for layer in module.modules() if layer.training]
    for layer in layers:
        layer.training = False
    yield
    for layer in layers:
        layer.training = True


class Loan:
    """One call's layers. Each stays in evaluation mode until the last call that uses it ends."""

    def __init__(self) -> None:
        self._layers: list[nn.Module] = []

    def take(self, layers: Iterable[nn.Module]) -> None:
        layers = list(layers)
        with _lock:
            layers = [layer for layer in layers if layer.training or id(layer) in _borrowers]
            if not layers:
                return
            special = [own for own in layers if _has_own_train(own) and id(own) not in _borrowers]
            self._layers += layers
            _borrowers.update(map(id, layers))
            # Such a layer may merge weights, as LoRA's do, which unmerging leaves rounded.
            for layer in special:
                tensors = [*layer.parameters(recurse=False), *layer.buffers(recurse=False)]
                _weights[id(layer)] = [(tensor, tensor.detach().clone()) for tensor in tensors]
            for layer in special:
                _train(layer, False)
            for layer in layers:
                _set_mode(layer, False)

    def give_back(self) -> None:
        if not self._layers:
            return
        with _lock:
            free = []
            for layer in self._layers:
                _borrowers[id(layer)] -= 1
                if not _borrowers[id(layer)]:
                    del _borrowers[id(layer)]
                    free.append(layer)
            self._layers = []
            special = [(own, _weights.pop(id(own))) for own in free if id(own) in _weights]
            for layer in free:
                _set_mode(layer, True)
            for layer, _ in special:
                _train(layer, True)
            for _, tensors in special:
                put_back(tensors)


def put_back(tensors: list[tuple[Tensor, Tensor]]) -> bool:
    """Give each tensor its earlier value, and say whether any had another."""
    changed = [
        (tensor, before)
        for tensor, before in tensors
        if tensor.shape == before.shape and not torch.equal(tensor, before)
    ]
    for tensor, before in changed:
        tensor.data.copy_(before)
    return bool(changed)


def _has_own_train(layer: nn.Module) -> bool:
    return type(layer).train is not nn.Module.train and not isinstance(layer, Stored)


def _set_mode(layer: nn.Module, training: bool) -> None:
    if type(layer).__setattr__ is nn.Module.__setattr__ and "training" in vars(layer):
        vars(layer)["training"] = training  # many times quicker than nn.Module's own way
    else:
        layer.training = training


def _train(layer: nn.Module, mode: bool) -> None:
    """Run a layer's own ``train`` for its side effects. The modes and frozen weights stay."""
    modes = [(part, part.training) for part in layer.modules()]
    learning = [(weight, weight.requires_grad) for weight in layer.parameters()]
    with torch.no_grad(), suppress(NotImplementedError):  # as an exported program raises
        layer.train(mode)
        for part, training in modes:
            if part.training and not training and _has_own_train(part):
                part.train(False)
    for part, training in modes:
        _set_mode(part, training)
    for weight, requires_grad in learning:
        weight.requires_grad = requires_grad
