"""The types of the public arguments, for annotating code that calls omnitorch."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, Union

import numpy as np
from torch import Tensor, nn
from torch.utils.data import Dataset

if TYPE_CHECKING:
    from lightning import LightningDataModule

    from omnitorch.hypotheses import HypothesisClass
    from omnitorch.losses import Loss, LossClass

__all__ = [
    "ArrayLike",
    "Columns",
    "Data",
    "Features",
    "FilePath",
    "GroupColumns",
    "Groups",
    "Hypotheses",
    "Inputs",
    "LossLike",
    "Losses",
    "Model",
    "Output",
    "RowFunction",
    "SupportsArray",
    "WeightFunctions",
]


class SupportsArray(Protocol):
    """Anything that NumPy reads: an array, or a column or table of pandas, Polars or Arrow."""

    def __array__(self) -> np.ndarray: ...


class RowFunction(Protocol):
    """A module or a function that gives values for each row of a batch of `Inputs`."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any: ...


ArrayLike: TypeAlias = Tensor | SupportsArray | float | Sequence["ArrayLike"]
"""Numbers, with a row for each example along the first axis."""

Columns: TypeAlias = ArrayLike | Mapping[str, ArrayLike]
"""One column of numbers, an (N, K) matrix of them, or columns by name."""

GroupColumns: TypeAlias = Columns | Sequence[object] | Mapping[str, ArrayLike | Sequence[object]]
"""Memberships as in `Columns`, or columns of labels, with a group for each label."""

Inputs: TypeAlias = ArrayLike | Sequence[str] | Sequence["Inputs"] | Mapping[str, Any]
"""A batch as the base model takes it. Several inputs are one tuple or one dict."""

Data: TypeAlias = Union[Mapping[str, Any], Dataset[Any], Iterable[Any], "LightningDataModule"]
"""Labelled rows: ``(x, y)``, a dict of columns, a Dataset, a DataLoader or any iterable."""

Model: TypeAlias = RowFunction
"""A base model, which gives one score for each row."""

Output: TypeAlias = Literal["logits", "probs"]
"""What a base model's scores are."""

Features: TypeAlias = str | RowFunction
"""What the hypotheses see: the name of a submodule of the model, or a function of the batch."""

Groups: TypeAlias = RowFunction
"""A function from the batch to (N, K) values in [−1, 1] that must come out unbiased."""

Hypotheses: TypeAlias = Union["HypothesisClass", Callable[..., nn.Module]]
"""One of `omnitorch.hypotheses`, or a function that builds a network."""

LossLike: TypeAlias = Union["Loss", Callable[[Tensor, Tensor], ArrayLike]]
"""One of `omnitorch.losses`, or a function of (actions, target)."""

Losses: TypeAlias = Union["LossClass", LossLike, Iterable[LossLike]]
"""A loss class, one loss, or several."""

_OfPredictions: TypeAlias = Callable[[Tensor], ArrayLike]
WeightFunctions: TypeAlias = (
    _OfPredictions | Iterable[_OfPredictions] | Mapping[str, _OfPredictions]
)
"""Functions from (N,) probabilities to (N,) or (N, K) values."""

FilePath: TypeAlias = str | os.PathLike[str]
