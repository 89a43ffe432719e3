"""The predictor that every learner returns."""

import copy
import json
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor

from omnitorch._core import Stored, can_hold, tracing
from omnitorch._data import View
from omnitorch._frames import Frame, Matrix, is_frame
from omnitorch._predictor.adapter import ModelAdapter
from omnitorch._predictor.file import write_file
from omnitorch._predictor.fingerprints import IDENTITY_KEY
from omnitorch._predictor.state_dicts import check_identity, identity
from omnitorch.losses import _as_loss, _decide
from omnitorch.typing import ArrayLike, ClassName, FilePath, Inputs, LossLike, Task

_CHUNK_ROWS, _CHUNK_VALUES = 8192, 2**21


class Head(Stored):
    """What a learner has learnt: a randomized map from a `View` to probabilities for each row.

    ``forward(view)`` is the mean of `sample`. Both give float32 in the shape of the logits. A head
    has at least one buffer, whose device is where the view is sent.
    """

    def sample(self, view: View, generator: torch.Generator | None) -> Tensor:
        raise NotImplementedError

    @property
    def device(self) -> torch.device:
        return next(self.buffers()).device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """One that holds float64 does not go to a device that has no such type."""
        device = fn(torch.empty(0, dtype=torch.uint8, device=self.device)).device
        return super()._apply(fn, recurse) if can_hold(device, self.buffers()) else self


def in_chunks(predict: Callable[[View], Tensor], view: View, head: Head) -> Tensor:
    """Predict on the head's device, for so few rows at a time that memory stays bounded."""
    device = head.device
    width = view.logits.shape[1:].numel() + view.features.shape[1]
    size = min(_CHUNK_ROWS, 1 + _CHUNK_VALUES // width)
    starts = range(0, max(len(view.logits), 1), size)
    with torch.autocast(device.type, enabled=False):
        return torch.cat([predict(view.take(slice(i, i + size)).to(device)) for i in starts])


class Predictor(Stored, tag="predictor"):
    """One model's corrected probabilities, and the decisions that follow from them.

    Get one from `fit`, from a Trainer or from `load`; do not build it yourself. It is a torch
    module that is always in evaluation mode. Calling it runs `forward`.

    Example:
        >>> import omnitorch as ot
        >>> x = torch.linspace(-2, 2, 200)[:, None]
        >>> omni = ot.fit(lambda x: x[:, 0], (x, x[:, 0] > 1))
        >>> omni.decide(torch.tensor([[0.5], [1.5]]), ot.losses.CostSensitive(1, 5))
        tensor([0., 1.])
    """

    viewer: ModelAdapter
    head: Head

    def __init__(self, viewer: ModelAdapter, head: Head) -> None:
        super().__init__(viewer=viewer, head=head)
        self._extras: dict[str, Any] = {}
        self._parsed: tuple[Any, Matrix] | None = None
        self.eval()

    @property
    def task(self) -> Task:
        """What it was fitted for, which is "binary", "multiclass" or "multilabel"."""
        return self.viewer.task

    @property
    def classes(self) -> list[ClassName] | None:
        """The class or label of each column of the probabilities. None if the task is binary."""
        return copy.copy(self.viewer.classes)

    @property
    def summary(self) -> dict[str, Any]:
        """What the fit found, as its learner's documentation lists it. It is saved with the rest.

        It is empty for a stream, and for a predictor of `fit` that version 0.1 saved.
        """
        return copy.deepcopy(self._extras.get("summary", {}))

    def forward(self, x: Inputs | None = None, scores: ArrayLike | None = None) -> Tensor:
        """Each row's probability, which is the same every time.

        Args:
            x: N rows as the base model takes them, with several inputs as one tuple or dict. A
                frame's columns go by name.
            scores: The base model's output for these rows, if the fit had ``scores=``.

        Returns:
            Float32 probabilities without gradients: (N,), or (N, k) in the order of `classes`.

        Raises:
            ValueError: The rows are not like those of the fit, or ``scores`` is missing.
        """
        return self._predict(self.head, x, scores)

    def sample(
        self,
        x: Inputs | None = None,
        generator: torch.Generator | None = None,
        *,
        scores: ArrayLike | None = None,
    ) -> Tensor:
        """A random prediction for each row, whose mean is that of `forward`.

        For a mixture from `omnitorch.paper` it is the paper's randomized predictor. For one from
        `fit` it only rounds the probability at random to a fine grid.

        Args:
            x, scores: As in `forward`.
            generator: Without one the draws are fresh each time. The global state is never used.

        Returns:
            Probabilities, shaped as in `forward`.

        Raises:
            ValueError: As in `forward`.
        """
        return self._predict(lambda view: self.head.sample(view, generator), x, scores)

    def decide(
        self,
        x: Inputs | None = None,
        loss: LossLike | None = None,
        *,
        scores: ArrayLike | None = None,
    ) -> Tensor:
        """The action of least expected cost for each row.

        Args:
            x, scores: As in `forward`.
            loss: One of `omnitorch.losses`, or a callable ``loss(actions, target)``.

        Returns:
            (N,) actions; (N, k) for labels, and for a loss whose action is a forecast of classes.
            A `CostTable`'s are int64, and `CostSensitive`'s are 0.0 and 1.0.

        Raises:
            ValueError: As in `forward`, or the loss does not serve the task.
            TypeError: There is no loss.
        """
        if loss is None:
            raise TypeError("decide needs a loss, such as omnitorch.losses.CostSensitive")
        return _decide(_as_loss(loss), self(x, scores), self.task)

    def save(self, path: FilePath) -> None:
        """Write a safetensors file for `load`. Your own model and callables are not in it.

        Args:
            path: The file. An older one is replaced only by a complete one.

        Raises:
            OSError: It cannot be written.
        """
        self.viewer.record_probe()
        write_file(self, path)

    def train(self, mode: bool = True) -> Self:
        """A predictor is always in evaluation mode."""
        return super().train(False)

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        """Does nothing: a predictor has no gradients, and the base model is not its to change."""
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep)
        if not tracing():
            destination[prefix + IDENTITY_KEY] = identity(self.viewer, self.head)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        check_identity(state_dict, prefix, self.viewer, self.head)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _inputs(self, x: Any, scores: Any) -> tuple[Any, Any]:
        x, scores = self.viewer.inputs_of(x, scores)
        if "table" in self._extras and is_frame(x) and not (frame := Frame(x)).is_unnamed:
            matrix = self._matrix()
            frame.require(matrix.names)
            x = torch.from_numpy(matrix.encode(frame))
        return x, scores

    def _matrix(self) -> Matrix:
        """The layout of ``x``, for a predictor that was fitted on a `TableDataModule`'s tensors."""
        stored = self._extras["table"]
        if self._parsed is None or self._parsed[0] is not stored:
            self._parsed = stored, Matrix.from_json(stored)
        return self._parsed[1]

    def _predict(self, predict: Callable[[View], Tensor], x: Any, scores: Any) -> Tensor:
        x, scores = self._inputs(x, scores)
        if tracing():
            return predict(self.viewer(x, scores).to(self.head.device)).detach()
        with torch.no_grad():
            view = self.viewer(x, scores)
            return in_chunks(predict, view, self.head).to(view.logits.device)

    def _state(self) -> dict[str, Any]:
        return {"viewer": self.viewer, "head": self.head, "extras": json.dumps(self._extras)}

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        predictor = cls(state["viewer"], state["head"])
        predictor._extras = json.loads(state["extras"])
        return predictor

    def _pickled(self) -> dict[str, Any]:
        """With the attributes that the user has set on the predictor."""
        public = {k: v for k, v in vars(self).items() if not k.startswith("_") and k != "training"}
        return {**super()._pickled(), "attributes": public}

    @classmethod
    def _unpickled(cls, state: dict[str, Any]) -> Self:
        predictor = super()._unpickled(state)
        vars(predictor).update(state["attributes"], _extras=json.loads(state["extras"]))
        return predictor
