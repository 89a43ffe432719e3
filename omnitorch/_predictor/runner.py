"""Running one piece of a user's code in evaluation mode, and saying so where that fails."""

import pickle
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from omnitorch._core import reach_of, tracing
from omnitorch._messages import warn
from omnitorch._predictor import calling
from omnitorch._predictor.evaluation import Loan, evaluating_in_graph, put_back

_STATISTICS = ("running_mean", "running_var", "num_batches_tracked")


class Runner:
    """Calls the model, the features or the groups, as ``role`` says.

    A search finds the layers before each call. The first call is also watched, for layers that
    the search missed, for randomness and for statistics that move. Later calls are watched only
    for what the first one showed.
    """

    def __init__(self, role: str) -> None:
        self._role = role
        self._first = True
        self._hides_layers = False
        self._moves_statistics = False
        self._modules: list[nn.Module] = []
        """Those of the last call, for a graph compiler."""

    def __reduce__(self) -> Any:
        return Runner, (self._role,)  # a copy has other layers, and looks at them afresh

    def __call__(self, function: Any, x: Any, call: Callable[..., Any] = calling.call) -> Any:
        if torch.compiler.is_dynamo_compiling():
            known = [function] if isinstance(function, nn.Module) else self._modules
            with evaluating_in_graph(known):
                return call(function, x)
        reach, loan = reach_of(function), Loan()
        layers = [layer for module in reach.modules for layer in module.modules()]
        self._modules = reach.modules
        try:
            loan.take(layers)
            if not (self._first or self._hides_layers or self._moves_statistics):
                return call(function, x)
            with self._catching_layers(layers, loan), self._keeping_statistics(layers):
                if tracing() or not self._first:
                    return call(function, x)
                result = self._checking_randomness(lambda: call(function, x), reach.generators)
            self._first = False
            return result
        finally:
            loan.give_back()

    def _catching_layers(self, layers: list[nn.Module], loan: Loan) -> Any:
        """Borrow each layer that this thread is about to run, if it is unknown or in training."""
        if any(hasattr(layer, "_orig_mod") for layer in layers):
            return nullcontext()  # torch.compile objects to a hook on all modules
        known, thread = set(map(id, layers)), threading.get_ident()

        def borrow(layer: nn.Module, _inputs: Any) -> None:
            if torch.compiler.is_dynamo_compiling() or threading.get_ident() != thread:
                return
            if layer.training or id(layer) not in known:
                self._hides_layers = True
                known.update(map(id, layer.modules()))
                loan.take(layer.modules())

        return register_module_forward_pre_hook(borrow)

    @contextmanager
    def _keeping_statistics(self, layers: list[nn.Module]) -> Iterator[None]:
        watched = layers if (self._first or self._moves_statistics) and not tracing() else []
        before = [
            (buffer, buffer.clone())
            for layer in watched
            for name, buffer in layer.named_buffers(recurse=False)
            if name in _STATISTICS and not nn.parameter.is_lazy(buffer)
        ]
        try:
            yield
        finally:
            moved = put_back(before)
        if moved and not self._moves_statistics:
            warn(
                f"{self._role}= cannot be put in evaluation mode: it updates its running "
                "statistics even so. They are put back after each call, but a row's prediction "
                "may depend on the rest of its batch"
            )
            self._moves_statistics = True

    def _checking_randomness(self, run: Callable[[], Any], generators: list[Any]) -> Any:
        """Run once, and again only if random numbers were drawn, as another thread may have."""
        before = _random_states(generators)
        result = run()
        if _random_states(generators) != before:
            first = [array.copy() for array in _arrays_in(result)]  # it may reuse its output
            pairs = zip(first, _arrays_in(run()), strict=False)
            if any(a.shape != b.shape or not np.allclose(a, b, 1e-4, 1e-6, True) for a, b in pairs):
                warn(
                    f"{self._role}= cannot be put in evaluation mode: it gave two different "
                    "results for the same rows, so the predictions will be random. Turn off its "
                    "dropout or noise, or export it again after calling eval()"
                )
        return result


def _random_states(generators: list[Any]) -> list[Any]:
    states = [torch.get_rng_state()]
    if torch.cuda.is_initialized():
        states += torch.cuda.get_rng_state_all()
    states += [own.get_state() for own in generators if isinstance(own, torch.Generator)]
    others = [
        own for own in generators if not isinstance(own, torch.Generator | random.SystemRandom)
    ]
    plain = pickle.dumps([random.getstate(), np.random.get_state(), others])
    return [plain, *(state.tolist() for state in states)]


def _arrays_in(result: Any) -> list[np.ndarray]:
    result = getattr(result, "logits", result)
    if isinstance(result, dict | tuple | list):
        parts = result.values() if isinstance(result, dict) else result
        return [array for part in parts for array in _arrays_in(part)]
    if isinstance(result, Tensor):
        result = result.detach().to_dense().cpu().double()
    array = np.asarray(result)
    return [array] if array.dtype.kind in "biuf" else []
