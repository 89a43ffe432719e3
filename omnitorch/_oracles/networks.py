"""Several networks of one shape, trained side by side: one for each fold."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, Self

import torch
from torch import Tensor, nn

from omnitorch._core import Stored

_ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {"relu": torch.relu, "abs": torch.abs}


class Networks(Stored):
    """Maps (N, inputs) to (N, copies · outputs)."""

    def clear_output(self) -> None:
        """Forget the last target while keeping the features learnt for it, where that can be."""


class Perceptron(Networks, tag="perceptron"):
    """Fully connected networks as batched matrix products. Weights are (copies, out, in)."""

    activation: str

    def __init__(
        self, weights: Sequence[Tensor], biases: Sequence[Tensor], activation: str
    ) -> None:
        if activation not in _ACTIVATIONS:
            raise ValueError(f"unknown activation {activation!r}")
        super().__init__(activation=activation)
        self.weights, self.biases = nn.ParameterList(weights), nn.ParameterList(biases)

    @classmethod
    def random(
        cls,
        sizes: Sequence[int],
        *,
        generator: torch.Generator,
        copies: int = 1,
        activation: str = "relu",
        outputs: int = 1,
    ) -> "Perceptron":
        """``sizes`` are the input's and the hidden layers'. The outputs start at 0."""
        weights = [
            torch.randn(copies, after, before, generator=generator, dtype=torch.float32)
            / max(before, 1) ** 0.5
            for before, after in pairwise(sizes)
        ]
        weights.append(torch.zeros(copies, outputs, sizes[-1], dtype=torch.float32))
        return cls(weights, [w.new_zeros(*w.shape[:2], 1) for w in weights], activation)

    def clear_output(self) -> None:
        nn.init.zeros_(self.weights[-1])
        nn.init.zeros_(self.biases[-1])

    def forward(self, inputs: Tensor, dropout: Callable[[Tensor], Tensor] | None = None) -> Tensor:
        (weight, bias), *layers = zip(self.weights, self.biases, strict=True)
        # The copies share their input, so their first layers are one wide product.
        hidden = torch.addmm(bias.flatten(0, 1), weight.flatten(0, 1), inputs.to(weight.dtype).T)
        hidden = hidden.unflatten(0, weight.shape[:2])
        for weight, bias in layers:
            hidden = _ACTIVATIONS[self.activation](hidden)
            hidden = torch.baddbmm(bias, weight, dropout(hidden) if dropout else hidden)
        return hidden.flatten(0, 1).T


class UserNetworks(Networks, tag="user_networks"):
    """Modules from the user's factory. Their tensors are stored, and their code is not."""

    members: nn.ModuleList
    inputs: int
    outputs: int

    def __init__(self, members: list[nn.Module], inputs: int, outputs: int = 1) -> None:
        super().__init__(members=members, inputs=inputs, outputs=outputs)

    def _state(self) -> dict[str, Any]:
        return self._pickled() | {"members": [dict(m.state_dict()) for m in self.members]}

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        build = getattr(supplied.get("hypotheses"), "_build", None)
        if build is None:
            raise LookupError("it was fitted with a network factory: pass the same hypotheses=")
        members = [build(state["inputs"], torch.Generator()) for _ in state["members"]]
        for member, tensors in zip(members, state["members"], strict=True):
            try:
                member.load_state_dict(tensors)
            except RuntimeError as error:
                raise LookupError(f"hypotheses= builds another network: {error}") from None
        return cls(members, state["inputs"], state.get("outputs", 1)).eval()

    def _pickled(self) -> dict[str, Any]:
        return {"members": list(self.members), "inputs": self.inputs, "outputs": self.outputs}

    @classmethod
    def _unpickled(cls, state: dict[str, Any]) -> Self:
        return cls(**state)

    def forward(self, inputs: Tensor) -> Tensor:
        outputs, rows = [member(inputs) for member in self.members], inputs.shape[0]
        if self.outputs > 1 and outputs[0].shape != (rows, self.outputs):
            raise ValueError(
                f"a hypothesis network must return one number for each of the {self.outputs} "
                f"outputs, (N, {self.outputs}), but gave {tuple(outputs[0].shape)} for {rows} rows"
            )
        if outputs[0].shape not in ((rows,), (rows, self.outputs)):
            raise ValueError(
                "a hypothesis network must return one number for each row, (N,) or (N, 1), "
                f"but gave {tuple(outputs[0].shape)} for {rows} rows"
            )
        return torch.cat([output.reshape(-1, self.outputs) for output in outputs], dim=1)
