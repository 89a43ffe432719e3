"""The adapter's work on the commonest batch, in NumPy: a stream of single rows has little time."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from omnitorch._predictor import calling
from omnitorch._predictor.adapter import ModelAdapter
from omnitorch._predictor.logits import MODERATE

_FLOATS = (torch.float32, torch.float64)


class PlainReader:
    """For a table of floats on the CPU that is its own features, and a model that gives logits."""

    def __init__(self, adapter: ModelAdapter) -> None:
        self._adapter, self._model, self._row = adapter, adapter.model, (adapter.columns,)
        self._answers_on_cpu = True
        is_module = isinstance(self._model, nn.Module)
        self._weight = next(self._model.parameters(), None) if is_module else None

    @classmethod
    def of(cls, adapter: ModelAdapter) -> "PlainReader | None":
        others = adapter.features, adapter.groups, adapter.finite, adapter.frames
        is_plain = (
            adapter.columns is not None
            and all(other is None for other in others)
            and (adapter.task, adapter.output, adapter.tails) == ("binary", "logits", "tempered")
            and not (adapter.model is None and adapter.has_base)
        )
        return cls(adapter) if is_plain else None

    def __call__(self, x: Tensor, values: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The logits and the features, as copies of the ``values`` of ``x``.

        None leaves ``x`` to the adapter.
        """
        on_cpu = x.is_cpu and self._answers_on_cpu
        if not (on_cpu and x.dtype in _FLOATS and values.shape[1:] == self._row):
            return None
        features, model = values.copy(), self._adapter.model
        if not (len(features) and math.isfinite(np.vdot(features, features))):
            return None
        if model is None:
            return np.zeros(len(features), np.float32), features
        weight = self._weight if model is self._model else None
        suits = weight is not None and weight.is_cpu and weight.dtype is x.dtype
        given, call = (values, _call) if suits else (x, calling.call)
        with torch.set_grad_enabled(False):
            output = self._adapter._runners["model"](model, given, call)
        logits = self._logits(output)
        return None if logits is None or len(logits) != len(features) else (logits, features)

    def _logits(self, output: Any) -> np.ndarray | None:
        if type(output) is Tensor and output.dtype is torch.float32 and output.is_cpu:
            values = output.numpy(force=True) if output.layout is torch.strided else np.zeros(())
            if values.ndim and values.shape[1:] in ((), (1,)):
                values = values.flatten()
                squares = np.vdot(values, values)
                if math.isfinite(squares):
                    return _tempered(values) if squares > MODERATE**2 else values
        logits = self._adapter._logits(output, given=False)
        self._answers_on_cpu = logits.is_cpu  # or else every later round would run the model twice
        return logits.numpy(force=True) if logits.is_cpu else None


def _call(model: nn.Module, values: np.ndarray) -> Any:
    return model(torch.from_numpy(values.copy()))  # it may work in place


def _tempered(logits: np.ndarray) -> np.ndarray:
    sizes = np.abs(logits)
    within = np.minimum(sizes, MODERATE)
    return np.copysign(within + np.log1p(sizes - within), logits)
