"""What ``hypotheses=`` may be, and the union that a list stands for."""

from typing import Any

import torch
from torch import Tensor, nn

from omnitorch._core import ALONE, Ranks
from omnitorch._oracles import Oracle, UnionOracle
from omnitorch.hypotheses._base import HypothesisClass
from omnitorch.hypotheses._exact import Finite
from omnitorch.hypotheses._neural import MLP, Network
from omnitorch.hypotheses._trees import Trees
from omnitorch.losses import LossClass


class _Union(HypothesisClass):
    """The default learner weighs each member apart. Other learners call the best of them."""

    def __init__(self, members: list[HypothesisClass]) -> None:
        for kind, advice in (
            (Network, "one network factory"),
            (Finite, "one Finite, with all tests"),
        ):
            if sum(isinstance(member, kind) for member in members) > 1:
                raise ValueError(f"a list of hypotheses may hold only {advice}")
        self.members = members
        self._sees_logit = any(member._sees_logit for member in members)

    def _named(self) -> dict[str, HypothesisClass]:
        named: dict[str, HypothesisClass] = {}
        for place, member in enumerate(self.members, start=1):
            (name,) = member._named()
            named[f"{name} {place}" if name in named else name] = member
        return named

    def _build(self, inputs: int, generator: torch.Generator) -> nn.Module:
        """The factory's network, for loading."""
        for member in self.members:
            if isinstance(member, Network):
                return member._build(inputs, generator)
        raise LookupError("it was fitted with a network factory: pass the same hypotheses=")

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
        if _finite_member(self):
            raise TypeError("only the default learner takes Finite in a list with other classes")
        options: dict[str, Any] = {
            "losses": losses,
            "copies": copies,
            "outputs": outputs,
            "ranks": ranks,
            "sharp": sharp,
        }
        oracles = [own._oracle(features, generator=generator, **options) for own in self.members]
        return UnionOracle(features, oracles, ranks)

    def __repr__(self) -> str:
        return repr(self.members)


def _as_hypotheses(hypotheses: Any) -> HypothesisClass:
    """None for `MLP`, a hypothesis class, a network factory, or a list of those."""
    if hypotheses is None:
        return MLP()
    if isinstance(hypotheses, list | tuple):
        if not hypotheses or any(item is None for item in hypotheses):
            raise ValueError(f"a list of hypotheses needs a class in each place: {hypotheses!r}")
        members = [own for item in hypotheses for own in _as_hypotheses(item)._named().values()]
        return members[0] if len(members) == 1 else _Union(members)
    if isinstance(hypotheses, type) and issubclass(hypotheses, HypothesisClass):
        raise TypeError(f"hypotheses must be an instance: write {hypotheses.__name__}()")
    return hypotheses if isinstance(hypotheses, HypothesisClass) else Network(hypotheses)


def _finite_member(hypotheses: HypothesisClass | None) -> Finite | None:
    members = () if hypotheses is None else hypotheses._named().values()
    return next((member for member in members if isinstance(member, Finite)), None)


def _as_fitted_hypotheses(hypotheses: Any) -> HypothesisClass:
    """The same for the default learner, where None is a network and trees."""
    return _as_hypotheses([MLP(), Trees()] if hypotheses is None else hypotheses)
