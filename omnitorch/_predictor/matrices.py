"""What the user's code returns as features and groups, checked and made into matrices."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from omnitorch._core import as_matrix, checks, tracing
from omnitorch._data import tensors_in


def as_features(features: Any, name: str, *, double: bool | None) -> Tensor:
    """Several inputs are put side by side. ``double`` is as in `as_matrix`."""
    if not isinstance(features, Mapping | tuple):
        return as_matrix(features, name, double=double)
    parts = [as_matrix(part, "features", double=double) for part in tensors_in(features)]
    if not parts:
        raise ValueError("x holds no tensors: say with features= what the hypotheses should see")
    if not tracing():
        checks.same_length(**{f"input {i}": part for i, part in enumerate(parts)})
    return torch.cat(parts, dim=1)


def as_groups(values: Any) -> Tensor:
    if isinstance(values, Mapping):
        values = tuple(values.values())
    parts = values if isinstance(values, tuple | list) else [values]
    try:
        groups = torch.cat([as_matrix(part, "groups") for part in parts], dim=1).float()
    except ValueError as error:
        error.add_note(
            'For a group for each label of a frame\'s column, write groups=["its name"].'
        )
        raise
    return groups if tracing() else checks.within(groups, "groups", -1, 1)


def check_width(name: str, found: int, fitted: int) -> None:
    if found != fitted:
        raise ValueError(
            f"wrong number of {name}: the predictor was fitted on {fitted}, but got {found}"
        )
