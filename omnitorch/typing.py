"""The types of the public arguments, for annotating code that calls omnitorch."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

import numpy as np
from torch import Tensor, nn
from torch.utils.data import Dataset

from omnitorch._deferred import deferred

if TYPE_CHECKING:
    from lightning import LightningDataModule

    from omnitorch.hypotheses import HypothesisClass
    from omnitorch.losses import Loss, LossClass
else:
    LightningDataModule = deferred("lightning:LightningDataModule")
    HypothesisClass = deferred("omnitorch.hypotheses:HypothesisClass")
    Loss = deferred("omnitorch.losses:Loss")
    LossClass = deferred("omnitorch.losses:LossClass")

__all__ = [
    "ArrayLike",
    "ClassName",
    "Classes",
    "Columns",
    "Data",
    "Features",
    "FilePath",
    "GroupColumns",
    "Groups",
    "Hypotheses",
    "Ids",
    "Inputs",
    "LossLike",
    "Losses",
    "Model",
    "Output",
    "RowFunction",
    "SupportsArray",
    "Task",
    "WeightFunctions",
]


class SupportsArray(Protocol):
    """Anything that NumPy reads: an array, or a column or table of pandas, Polars or Arrow."""

    def __array__(self) -> np.ndarray: ...


class _ExtensionArray(Protocol):
    """What ``Series.values`` may be. NumPy reads it, but its stubs leave out ``__array__``."""

    def to_numpy(self) -> np.ndarray: ...


class RowFunction(Protocol):
    """A module or a function that gives values for each row of a batch of `Inputs`."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any: ...


class _Classifier(Protocol):
    """A fitted model in scikit-learn's style."""

    def predict_proba(self, *args: Any, **kwargs: Any) -> Any: ...


# The depth is spelt out because a recursive alias would admit str, a sequence of itself.
_Numbers: TypeAlias = float | Tensor | SupportsArray | _ExtensionArray
_Nested: TypeAlias = _Numbers | Sequence[_Numbers | Sequence[_Numbers | Sequence[_Numbers]]]
ArrayLike: TypeAlias = _Numbers | Sequence[_Nested]
"""Numbers, with a row for each example along the first axis."""

# Type checkers infer dict[str, object] for a dict that mixes tensors, arrays and Series.
Columns: TypeAlias = ArrayLike | Mapping[str, object]
"""One column of numbers, an (N, K) matrix of them, or columns by name."""

GroupColumns: TypeAlias = Columns | str | list[Any] | tuple[object, ...]
"""Memberships as in `Columns`, or columns of labels or their names, with a group for each label."""

Inputs: TypeAlias = ArrayLike | Sequence[object] | Mapping[str, Any]
"""A batch as the base model takes it. Several inputs are one tuple or one dict."""

# A LightningCLI config is read as the first member of a union that fits it, so order matters.
Data: TypeAlias = Dataset | LightningDataModule | Mapping[str, Any] | Iterable[Any]
"""Labelled rows, as ``(x, y)``, a dict of columns, a Dataset, a DataLoader or any iterable."""

Model: TypeAlias = RowFunction | _Classifier
"""A base model, which gives each row a score, or one for each class or label."""

Output: TypeAlias = Literal["logits", "probs"]
"""What a base model's scores are."""

Task: TypeAlias = Literal["binary", "multiclass", "multilabel"]
"""One outcome of 0 or 1; one of k classes; or k labels, each 0 or 1."""

ClassName: TypeAlias = str | int | float
"""What a class or a label is called."""

Classes: TypeAlias = Sequence[ClassName] | SupportsArray
"""A name for each of a model's columns, in their order."""

Features: TypeAlias = str | RowFunction
"""What the hypotheses see, as the name of a submodule of the model, or a function of the batch."""

Groups: TypeAlias = RowFunction | str | Sequence[str] | SupportsArray | Mapping[str, object]
"""What must come out unbiased, as a frame's columns or a function from the batch to [−1, 1]."""

Ids: TypeAlias = str | ArrayLike | Sequence[Hashable]
"""Who or what each row is about, as a value for each row, or the name of a column or of a key."""

_OneClass: TypeAlias = HypothesisClass | Callable[..., nn.Module]
Hypotheses: TypeAlias = _OneClass | Sequence[_OneClass]
"""One of `omnitorch.hypotheses`, a function that builds a network, or a list for their union."""

LossLike: TypeAlias = Loss | Callable[[Tensor, Tensor], Any]
"""One of `omnitorch.losses`, or a function of (actions, target)."""

Losses: TypeAlias = LossClass | Loss | Mapping[str, LossLike] | Iterable[LossLike] | LossLike
"""A loss class, one loss, or several."""

_OfPredictions: TypeAlias = Callable[[Tensor], Any]
WeightFunctions: TypeAlias = (
    _OfPredictions | Iterable[_OfPredictions] | Mapping[str, _OfPredictions]
)
"""Functions from (N,) probabilities to (N,) or (N, K) values."""

FilePath: TypeAlias = str | os.PathLike[str]
"""The name of a file."""
