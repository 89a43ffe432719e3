"""A neural online weak agnostic learner: gradient ascent on Σ q(x) · label."""

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import generator_for
from omnitorch._game.moments import Moments, as_doubles, clipped
from omnitorch._game.trainers import Trainer, trainer_for
from omnitorch._game.weak_learner import WeakLearner, read_features, read_labels
from omnitorch._oracles import Networks, Perceptron
from omnitorch.hypotheses import MLP, Linear, Network, _as_hypotheses, _NeuralClass
from omnitorch.typing import ArrayLike, Hypotheses

_BATCH_ROWS = 32
_MOST_STEPS = 4
"""For one update. Its labels were made by the q before it, so more steps would overshoot them."""
_SETTLED_STEPS = 32
"""The learning rate stops falling here, so that a long stream can still be followed."""

_Batch = tuple[np.ndarray, np.ndarray]


@dataclass
class _Progress:
    """What changes from round to round. A module's own attributes are slow to set."""

    trainer: Trainer | None = None
    moments: Moments = field(default_factory=Moments)
    waiting: list[_Batch] = field(default_factory=list)  # features and labels
    waiting_rows: int = 0
    width: int | None = None
    rows: int = 0
    steps: int = 0
    settled_steps: int | None = _SETTLED_STEPS
    """None for a file of version 1, which goes on as it was: ever slower, and with outliers."""


class OnlineGradient(WeakLearner, tag="online_gradient"):
    """Plays tanh of a network, which is the mean of the network's thresholds.

    It takes an Adam step whenever a batch of labelled rows has gathered, and standardises the
    features by their running moments. Like a neural ERM oracle it is a heuristic, with no bound on
    its regret.

    Args:
        hypotheses: `MLP` (the default), `Linear`, `Network` or a network factory. Its sizes, its
            ``learning_rate`` and its ``batch_size`` are used. By default batches grow to 32 rows.
        seed: Fixes the first parameters.

    Raises:
        TypeError: The class is not one neural class.
    """

    def __init__(self, hypotheses: Hypotheses | None = None, *, seed: int = 0) -> None:
        generator_for(seed)
        super().__init__()
        neural = _as_hypotheses(hypotheses)
        if not isinstance(neural, _NeuralClass):
            raise TypeError(
                f"{' with '.join(neural._named())} has no online learner: use one neural class, or "
                "list the functions in Finite"
            )
        self.hypotheses, self.seed = neural, int(seed)
        self._progress = _Progress()

    def __init_subclass__(cls, *, tag: str | None = None) -> None:
        """A stream must not go round a subclass's own `forward` and `update`."""
        super().__init_subclass__(tag=tag)
        for name in ("_play", "_learn_from"):
            setattr(cls, name, getattr(WeakLearner, name))

    def forward(self, features: ArrayLike) -> Tensor:
        matrix = read_features(features, self._progress.width)
        return torch.from_numpy(OnlineGradient._play(self, matrix.numpy()))

    def update(self, features: ArrayLike, labels: ArrayLike) -> None:
        matrix = read_features(features, self._progress.width)
        column = read_labels(labels, matrix)
        if len(matrix):
            OnlineGradient._learn_from(self, matrix.numpy().copy(), column.numpy().copy())

    def _play(self, features: np.ndarray) -> np.ndarray:
        own = self._progress
        if own.trainer is None:
            return np.zeros(len(features), np.float32)
        inputs = own.moments.standardize(as_doubles(features)).astype(np.float32)
        values = np.tanh(own.trainer(inputs))
        if math.isnan(values.dot(values)):
            raise ValueError("the weak learner's output contains NaN: lower its learning_rate")
        return values

    def _learn_from(self, features: np.ndarray, labels: np.ndarray) -> None:
        own = self._progress
        size = self.hypotheses.batch_size or min(4 + own.rows // 64, _BATCH_ROWS)
        rows = own.waiting_rows + len(labels)
        if rows < size:
            own.waiting.append((features, labels))
            own.waiting_rows = rows
        else:
            if own.waiting:
                features, labels = _joined([*own.waiting, (features, labels)])
            self._learn(as_doubles(features), labels, min(rows // size, _MOST_STEPS))
            own.waiting, own.waiting_rows = [], 0
        own.width = features.shape[1]

    def _learn(self, matrix: np.ndarray, labels: np.ndarray, steps: int) -> None:
        own = self._progress
        if own.trainer is None:
            with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
                own.trainer = trainer_for(self._new_networks(matrix.shape[1]), [])
        own.rows += len(matrix)
        usual = matrix if own.settled_steps is None else own.moments.without_outliers(matrix)
        own.moments = own.moments.merged(Moments.of(usual), len(matrix) / own.rows)
        inputs = own.moments.standardize(matrix).astype(np.float32)
        labels = clipped(labels, 1e6).astype(np.float32)
        batches = [(inputs, labels)]
        if steps > 1:
            batches = [*zip(*(np.array_split(own, steps) for own in batches[0]), strict=True)]
        for part, wanted in batches:
            own.steps += 1
            slowing = (1 + min(own.steps, own.settled_steps or own.steps) / 16) ** 0.5
            own.trainer.step(
                part, partial(_slopes, wanted), self.hypotheses.learning_rate / slowing
            )

    def _new_networks(self, inputs: int) -> Networks:
        generator = generator_for(self.seed)
        networks = self.hypotheses._networks(inputs, 1, generator)
        with torch.no_grad():
            networks(torch.zeros(2, inputs, dtype=torch.float32))  # refuses a wrong output shape
            # Without a bias an absolute value is even, and blind to a feature's sign at first.
            for bias in list(networks.biases)[:-1] if isinstance(networks, Perceptron) else ():
                bias.normal_(generator=generator)
        return networks

    def _learnt(self) -> dict[str, Any]:
        kind, own = type(self.hypotheses), self._progress
        networks, adam = (None, []) if own.trainer is None else own.trainer.state()
        waiting = [np.column_stack(_joined(own.waiting))] if own.waiting else []
        return {
            "kind": kind.__name__ if kind in (MLP, Linear) else None,
            "settings": self.hypotheses._settings(),
            "seed": self.seed,
            "networks": networks,
            "moments": adam,
            "waiting": [torch.from_numpy(rows).double() for rows in waiting],
            "counts": [own.width, own.rows, own.steps],
            "means": torch.from_numpy(own.moments.means),
            "variances": torch.from_numpy(own.moments.variances),
            "settled_steps": own.settled_steps,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        hypotheses: Any = copy.copy(supplied.get("hypotheses"))
        if state["kind"] is not None:
            hypotheses = {"MLP": MLP, "Linear": Linear}[state["kind"]](**state["settings"])
        elif not hasattr(hypotheses, "factory"):
            raise LookupError("it learns with a network factory: pass the same hypotheses=")
        return cls._resume(state, hypotheses)

    def _pickled(self) -> dict[str, Any]:
        state, own = super()._pickled(), self.hypotheses
        code = own.factory if type(own) is Network else own
        return {**state, "hypotheses": code if state["kind"] is None else None}

    @classmethod
    def _unpickled(cls, state: dict[str, Any]) -> Self:
        if state["hypotheses"] is None:
            return cls._restore(state, {})
        return cls._resume(state, _as_hypotheses(state["hypotheses"]))

    @classmethod
    def _resume(cls, state: dict[str, Any], hypotheses: Any) -> Self:
        vars(hypotheses).update(state["settings"])
        learner = cls(hypotheses, seed=state["seed"])
        own = learner._progress
        own.waiting = [(rows[:, :-1].numpy(), rows[:, -1].numpy()) for rows in state["waiting"]]
        own.waiting_rows = sum(map(len, state["waiting"]))
        own.width, own.rows, own.steps = state["counts"]
        own.settled_steps = state.get("settled_steps")
        own.moments = Moments(state["means"].numpy(), state["variances"].numpy())
        if state["networks"] is not None:
            own.trainer = trainer_for(state["networks"], state["moments"])
        return learner


def _joined(batches: list[_Batch]) -> _Batch:
    features, labels = zip(*batches, strict=True)
    return np.concatenate(features), np.concatenate(labels)


def _slopes(labels: np.ndarray, outputs: np.ndarray) -> np.ndarray:
    """The labels act on the outputs, not through tanh, whose slope vanishes: that is mirror ascent.

    Outputs beyond ±2 are pulled back, so that a change of sign stays in reach.
    """
    pull = (outputs - clipped(outputs, 2.0)) * (np.add.reduce(np.abs(labels)) / len(labels))
    return (pull - labels) / len(labels)
