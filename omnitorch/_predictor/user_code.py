"""Holding the user's code: what is accepted, how it moves, and what of it is saved."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self

from torch import Tensor

from omnitorch._core import Stored, check_task
from omnitorch._predictor.calling import lacks_layer
from omnitorch._predictor.estimators import is_classifier
from omnitorch._predictor.fingerprints import probe
from omnitorch._predictor.frames import FrameReader
from omnitorch._predictor.framing import named_groups
from omnitorch._predictor.logits import Tails
from omnitorch._predictor.naming import classes_for
from omnitorch._predictor.restoring import ROLES, restored_code
from omnitorch._predictor.runner import Runner
from omnitorch._predictor.settled import Settled, settled_from_state, settled_to_state
from omnitorch.hypotheses import Finite, HypothesisClass, _finite_member
from omnitorch.typing import Classes, Task


class UserCode(Stored):
    """The user's model, features and groups, with what the fit's first rows settled about them.

    The model is the user's own object, so it is copied before a move to another device.
    """

    model: Any
    features: Any
    groups: Any

    def __init__(
        self,
        model: Any = None,
        *,
        task: Task = "binary",
        classes: Classes | None = None,
        output: str = "logits",
        features: Any = None,
        groups: Any = None,
        hypotheses: HypothesisClass | None = None,
        tails: Tails = "kept",
        flatten: bool = True,
    ) -> None:
        if output not in ("logits", "probs"):
            raise ValueError(f'output must be "logits" or "probs", got {output!r}')
        if not (model is None or callable(model) or is_classifier(model)):
            raise TypeError(
                "model must be a module, a function, an object with predict_proba or None, "
                f"not a {type(model).__name__}; "
                "for predictions that are already computed, pass None and scores="
            )
        named = {} if groups is None or callable(groups) else named_groups(groups)
        groups = groups if callable(groups) else None
        if isinstance(features, str):
            if reason := lacks_layer(model, features):
                raise ValueError(reason)
        elif not (features is None or callable(features)):
            raise TypeError("features must be a submodule's name, or a callable from x to features")
        super().__init__(model=model, features=features, groups=groups)
        self.output = "probs" if is_classifier(model) else output
        self.task = check_task(task)
        self.classes = classes_for(model, task, classes)
        """The name of each column, unless it is binary. The rows of a fit settle unknown ones."""
        self.tails = tails
        self._runners = {role: Runner(role) for role in ROLES}
        self.finite = _finite_member(hypotheses)
        self.test_columns = None if self.finite is None or self.finite is hypotheses else 0
        """Beside other classes, a finite one's values are so many of the first features."""
        self.settled: Settled | None = None
        self.frames: FrameReader | None = None
        self._named_groups, self._flatten = named, flatten
        self._owned = False

    def train(self, mode: bool = True) -> Self:
        return self

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        tensors = [*self.parameters(), *self.buffers()]
        if all(fn(tensor.detach().new_empty(0)).device == tensor.device for tensor in tensors):
            return self
        if not self._owned:
            self._modules, self._owned = copy.deepcopy(self._modules), True
        return super()._apply(fn, recurse)

    def record_probe(self) -> None:
        """Note the model's answers to some made-up rows, which tell apart what weights cannot."""
        if self.settled is not None and not _travels(self.model):
            answers = probe(self.model, self.output, self.task, self.settled.columns)
            self.settled = replace(self.settled, probe=answers)

    def _state(self) -> dict[str, Any]:
        state: dict[str, Any] = {"output": self.output, "settled": settled_to_state(self.settled)}
        state |= {"tails": self.tails, "frames": self.frames, "named": list(self._named_groups)}
        state |= {"test_columns": self.test_columns, "task": self.task, "classes": self.classes}
        for role in ROLES:
            part = getattr(self, role)
            state[role] = part if _travels(part) else True
        # True marks the user's code, which `_restore` must be given.
        state["finite"] = None if self.finite is None else self.finite.tests is not None
        return state

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        settled, named = settled_from_state(state["settled"]), dict.fromkeys(state.get("named", ()))
        code, task = restored_code(state, settled, supplied), state.get("task", "binary")
        adapter = cls(**code, output=state["output"], task=task, classes=state.get("classes"))
        adapter.settled, adapter.tails = settled, state.get("tails", "clamped")
        adapter.frames, adapter._named_groups = state.get("frames"), named
        adapter.test_columns = state.get("test_columns")
        return adapter

    def _pickled(self) -> dict[str, Any]:
        finite: Any = self.finite
        return {
            "output": self.output,
            "task": self.task,
            "classes": self.classes,
            "tails": self.tails,
            "test_columns": self.test_columns,
            "frames": self.frames,
            "named": list(self._named_groups),
            "settled": settled_to_state(self.settled),
            "finite": {"tests": finite.tests} if type(finite) is Finite else finite,
            **{role: getattr(self, role) for role in ROLES},
        }

    @classmethod
    def _unpickled(cls, state: dict[str, Any]) -> Self:
        finite = Finite(**state["finite"]) if type(state["finite"]) is dict else state["finite"]
        adapter = cls(
            output=state["output"], hypotheses=finite, tails=state.get("tails", "clamped")
        )
        adapter.task, adapter.classes = state.get("task", "binary"), state.get("classes")
        adapter.settled = settled_from_state(state["settled"])
        adapter.frames, adapter.test_columns = state.get("frames"), state.get("test_columns")
        adapter._named_groups = dict.fromkeys(state.get("named", ()))
        # Unchecked: a model that refers back to its predictor is not yet whole at this point.
        for role in ROLES:
            setattr(adapter, role, state[role])
        return adapter


def _travels(part: Any) -> bool:
    """Whether it goes into the file. Another predictor does not, since it holds the user's code."""
    if isinstance(part, Stored):
        return not any(isinstance(module, UserCode) for module in part.modules())
    return part is None or isinstance(part, str)
