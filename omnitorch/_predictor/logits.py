"""From a model's output to finite logits for each row, with warnings of a wrong scale."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from omnitorch._core import against_rest, checks
from omnitorch._data import TASK_ADVICE
from omnitorch._messages import warn
from omnitorch.typing import Task

Tails: TypeAlias = Literal["kept", "tempered", "clamped"]
"""What becomes of extreme logits. The words are part of the file format.

``kept``: their values, for a learner that does not depend on their scale.
``tempered``: their order, for one whose sums and variances a few huge values would take over.
``clamped``: neither, as in version 1 of the file.
"""

_CERTAIN = 750.0
"""The logit of a probability of 1. No pair of positive float64 probabilities reaches it."""
_EXACT = 1e30
"""Logits grow logarithmically from here, so that sums of them stay finite in float32."""
_INFINITE = 1e33
"""The logit that stands for infinity, just beyond that of the largest float64."""
MODERATE = 20.0
"""A probability is within 2e-9 of 0 or 1 from this logit on."""
_CLAMPED = 1e6

_VALUES_AT_ONCE = 2**21

_SUM_TOLERANCE = 0.011
"""Enough for probabilities in bfloat16, or rounded to two decimals."""
_FEWEST_PAIRS = 4
_FEWEST_ROWS = 20
_FALSE_ALARM = 1e-9
_PASS_PROBS = 'if they are probabilities, pass output="probs"'


def read_scores(output: Any, kind: str, name: str, *, check: bool, task: Task) -> Tensor:
    """A model's output of the given kind as floats: (N,) or (N, 2) if binary, else (N, k)."""
    if isinstance(output, Mapping) and "logits" in output:
        output = output["logits"]
    output = getattr(output, "logits", output)
    if isinstance(output, tuple) and len({getattr(part, "shape", None) for part in output}) > 1:
        raise ValueError(f"{name} is a tuple: wrap the model to return only its scores")
    values = checks.as_floats(checks.convert(output, name))
    _check_shape(values.shape, name, task)
    if check and kind == "probs":
        checks.within(values, name, 0, 1, '; if these are logits, pass output="logits"')
    elif check:
        checks.extent(values, name)
    return values if task != "binary" or values.shape[1:] == (2,) else values.reshape(-1)


def _check_shape(shape: torch.Size, name: str, task: Task) -> None:
    if task == "binary":
        if len(shape) > 2 or (len(shape) == 2 and shape[1] not in (1, 2)):
            raise ValueError(
                f"{name} must have shape (N,), (N, 1) or (N, 2), as a binary model's has, "
                f"not {tuple(shape)}; {TASK_ADVICE}"
            )
    elif len(shape) != 2 or shape[1] < (2 if task == "multiclass" else 1):
        raise ValueError(
            f'{name} must have shape (N, k) for task="{task}", with a column for each '
            f"{task.removeprefix('multi')}, not {tuple(shape)}"
        )


def as_logits(scores: Tensor, kind: str, tails: Tails, task: Task, *, eager: bool = True) -> Tensor:
    """Finite float32 logits from `read_scores`: of the outcome 1, or of each output."""
    if task == "binary":
        return _logits(scores, kind, tails, pairs=scores.ndim == 2, eager=eager)
    parts = scores.split(1 + _VALUES_AT_ONCE // scores.shape[1]) if eager else [scores]
    if task == "multilabel":
        return torch.cat([_logits(own, kind, tails, pairs=False, eager=eager) for own in parts])
    logs = (own.log().clamp(min=-_CERTAIN) if kind == "probs" else _finite(own) for own in parts)
    return torch.cat([against_rest(own, dim=1).float() for own in logs])


def _logits(scores: Tensor, kind: str, tails: Tails, *, pairs: bool, eager: bool) -> Tensor:
    if kind == "probs":
        no, yes = scores.unbind(1) if pairs else (1 - scores, scores)
        limit = MODERATE if tails == "clamped" else _CERTAIN
        logits = (yes.log() - no.log()).nan_to_num(0.0).clamp(-limit, limit)
    else:
        logits = scores[:, 1] - scores[:, 0] if pairs else scores
    if eager and logits.numel() and float(logits.detach().abs().max()) <= MODERATE:
        return logits.to(
            torch.float32, copy=True
        )  # the usual case, which a stream meets each round
    if tails == "clamped":
        return logits.nan_to_num(0.0, MODERATE, -MODERATE).clamp(-_CLAMPED, _CLAMPED).float()
    logits = _finite(logits)
    return (_bent(logits, MODERATE, 1.0) if tails == "tempered" else logits).float()


def _finite(logits: Tensor) -> Tensor:
    return _bent(logits, _EXACT, _EXACT).nan_to_num(0.0).clamp(-_INFINITE, _INFINITE)


def _bent(logits: Tensor, knee: float, unit: float) -> Tensor:
    """The same up to ±knee, and logarithmic beyond."""
    excess = (logits.abs() - knee).clamp(min=0)
    return logits.clamp(-knee, knee) + logits.sign() * unit * (excess / unit).log1p()


def unit_share(logits: Tensor) -> float:
    """The chance that another logit like these lies in [0, 1], by Laplace's rule."""
    return (int(((logits >= 0) & (logits <= 1)).sum()) + 1) / (logits.numel() + 2)


def check_first_logits(logits: Tensor) -> None:
    """Warn if the rows of a fit, or a stream's first, look like probabilities."""
    if len(logits) >= _FEWEST_ROWS and _fill_part_of_unit_interval(logits):
        warn(f'the base model\'s "logits" all lie in [0, 1]: {_PASS_PROBS}')


def check_later_logits(scores: Tensor, fitted_share: float | None) -> None:
    """Warn if all lie in [0, 1], and too few of the fit's logits did for that to be chance."""
    if fitted_share is None or scores.ndim != 1 or len(scores) < _FEWEST_ROWS:
        return
    if _fill_part_of_unit_interval(scores):
        distinct = len(scores.unique())  # repeats of a row are no further evidence
        if distinct >= _FEWEST_ROWS and fitted_share**distinct < _FALSE_ALARM:
            warn(
                "these scores all lie in [0, 1], but the predictor was fitted on logits: "
                "if they are probabilities, pass their logits"
            )


def check_sums(scores: Tensor, kind: str, *, fitted: bool) -> None:
    """Warn of classes' "logits" that sum to 1, or of their probabilities that do not."""
    # A few logits may sum to 1 by chance, and a call on a few rows has no time to spare.
    if scores.ndim != 2 or len(scores) < (_FEWEST_PAIRS if fitted or kind == "logits" else 1):
        return
    two = scores.shape[1] == 2
    tolerance = _SUM_TOLERANCE * (scores.shape[1] / 2) ** 0.5
    sum_to_one = float((scores.detach().sum(1) - 1).abs().max()) <= tolerance
    columns = f"the {'two' if two else scores.shape[1]} columns"
    if kind == "probs" and not sum_to_one:
        warn(
            f"{columns} of probabilities do not sum to 1, and only their ratio is used: if they "
            'belong to different outcomes, pass the one column that you want, or task="multilabel"'
        )
    elif kind == "logits" and sum_to_one and _fill_part_of_unit_interval(scores[:, 1:]):
        warn(f'{columns} of "logits" sum to 1 in every row: {_PASS_PROBS} to the fit')


def _fill_part_of_unit_interval(values: Tensor) -> bool:
    low, high = checks.extent(values, "scores")
    return 0 <= low < high <= 1
