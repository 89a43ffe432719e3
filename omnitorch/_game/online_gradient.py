"""A neural online weak agnostic learner: gradient ascent on Σ q(x) · label."""

import copy
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor

from omnitorch._core import generator_for
from omnitorch._game.weak_learner import WeakLearner, read_features, read_labels
from omnitorch._oracles import Networks, Perceptron, Standardized
from omnitorch.hypotheses import MLP, Linear, Network, _as_hypotheses, _NeuralClass
from omnitorch.typing import ArrayLike, Hypotheses

_BATCH_ROWS = 32
_MOST_STEPS = 4
"""For one update. Its labels were made by the q before it, so more steps would overshoot them."""


class OnlineGradient(WeakLearner, tag="online_gradient"):
    """Plays tanh of a network, which is the mean of the network's thresholds.

    It takes an Adam step whenever a batch of labelled rows has gathered, and standardises the
    features by their running moments. Like a neural ERM oracle it is a heuristic, with no bound on
    its regret.

    Args:
        hypotheses: `MLP` (the default), `Linear`, `Network` or a network factory. Its sizes, its
            ``learning_rate`` and its ``batch_size`` are used. By default batches grow to 32 rows.
        seed: Fixes the first parameters.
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
        self.networks: Networks | None = None
        self._waiting: list[Tensor] = []  # each row's features and then its label
        self._width: int | None = None
        self._rows = self._steps = 0
        self._means = self._variances = torch.zeros(1, dtype=torch.float64)

    def forward(self, features: ArrayLike) -> Tensor:
        matrix = read_features(features, self._width)
        if self.networks is None:
            return torch.zeros(len(matrix), dtype=torch.float32)
        with torch.no_grad():
            return self.networks(self._encode(matrix))[:, 0].tanh()

    def update(self, features: ArrayLike, labels: ArrayLike) -> None:
        matrix = read_features(features, self._width)
        labels = read_labels(labels, matrix)
        if not len(matrix):
            return
        with torch.inference_mode(False), torch.autocast("cpu", enabled=False):
            # Beyond this size a feature's square would overflow.
            rows = torch.cat([matrix.double().clamp(-1e100, 1e100), labels[:, None]], dim=1)
            waiting = [*self._waiting, rows]
            size = self.hypotheses.batch_size or min(4 + self._rows // 64, _BATCH_ROWS)
            batches = sum(map(len, waiting)) // size
            if batches:
                self._learn(torch.cat(waiting), min(batches, _MOST_STEPS))
        self._waiting, self._width = [] if batches else waiting, matrix.shape[1]

    def _encode(self, matrix: Tensor) -> Tensor:
        return self.encoder(matrix).clamp(-5, 5)

    def _learn(self, rows: Tensor, steps: int) -> None:
        matrix, labels = rows[:, :-1], rows[:, -1]
        if self.networks is None:
            self._adopt(self._new_networks(matrix.shape[1]))
        assert self.networks is not None
        self._rows += len(rows)
        share, shift = len(rows) / self._rows, matrix.mean(0) - self._means
        inside = (matrix - matrix.mean(0)).square().mean(0)
        variances = (1 - share) * (self._variances + share * shift.square()) + share * inside
        self._standardize(self._means + share * shift, variances)
        batches = (part.tensor_split(steps) for part in (self._encode(matrix), labels))
        for inputs, wanted in zip(*batches, strict=True):
            wanted = wanted.clamp(-1e6, 1e6).float()
            with torch.enable_grad():
                outputs = self.networks(inputs)[:, 0]
            # The labels act on the outputs, not through tanh, whose slope vanishes: that is mirror
            # ascent. Outputs beyond ±2 are pulled back, so that a change of sign stays in reach.
            pull = torch.nn.functional.softshrink(outputs.detach(), 2.0) * wanted.abs().mean()
            outputs.backward((pull - wanted) / len(wanted))
            self._steps += 1
            (group,) = self._optimizer.param_groups
            group["lr"] = self.hypotheses.learning_rate / (1 + self._steps / 16) ** 0.5
            gradients = [p.grad for p in group["params"] if p.grad is not None]
            if all(gradient.isfinite().all() for gradient in gradients):
                self._optimizer.step()
            self._optimizer.zero_grad()

    def _new_networks(self, inputs: int) -> Networks:
        generator = generator_for(self.seed)
        networks = self.hypotheses._networks(inputs, 1, generator)
        with torch.no_grad():
            networks(torch.zeros(2, inputs, dtype=torch.float32))  # refuses a wrong output shape
            # Without a bias an absolute value is even, and blind to a feature's sign at first.
            for bias in list(networks.biases)[:-1] if isinstance(networks, Perceptron) else ():
                bias.normal_(generator=generator)
        return networks

    def _adopt(self, networks: Networks) -> None:
        self.networks = networks.eval()
        trained = [parameter for parameter in networks.parameters() if parameter.requires_grad]
        self._optimizer = torch.optim.Adam(trained, fused=True)

    def _standardize(self, means: Tensor, variances: Tensor) -> None:
        self._means, self._variances = means, variances
        # What varies by less than this is a constant, and its variance is rounding.
        varies = variances > (1e-14 * means).square()
        self.encoder = Standardized(means, torch.where(varies, variances.sqrt(), 1.0))

    def _learnt(self) -> dict[str, Any]:
        kind = type(self.hypotheses)
        moments = [] if self.networks is None else self._optimizer.state_dict()["state"].items()
        return {
            "kind": kind.__name__ if kind in (MLP, Linear) else None,
            "settings": self.hypotheses._settings(),
            "seed": self.seed,
            "networks": self.networks,
            "moments": list(moments),
            "waiting": [torch.cat(self._waiting)] if self._waiting else [],
            "counts": [self._width, self._rows, self._steps],
            "means": self._means,
            "variances": self._variances,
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
        learner._waiting = state["waiting"]
        learner._width, learner._rows, learner._steps = state["counts"]
        if state["networks"] is not None:
            learner._adopt(state["networks"])
            learner._standardize(state["means"], state["variances"])
            moments = {**learner._optimizer.state_dict(), "state": dict(state["moments"])}
            learner._optimizer.load_state_dict(moments)
        return learner
