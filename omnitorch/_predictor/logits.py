"""From a model's output to one finite logit for each row, with warnings of a wrong scale."""

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor

from omnitorch._core import checks
from omnitorch._messages import warn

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
_MODERATE = 20.0
"""A probability is within 2e-9 of 0 or 1 from this logit on."""
_CLAMPED = 1e6

_SUM_TOLERANCE = 0.011
"""Enough for probabilities in bfloat16, or rounded to two decimals."""
_FEWEST_PAIRS = 4
_FEWEST_ROWS = 20
_FALSE_ALARM = 1e-9
_PASS_PROBS = 'if they are probabilities, pass output="probs"'


def read_scores(output: Any, kind: str, name: str, *, check: bool) -> Tensor:
    """A model's output of the given kind as (N,) or (N, 2) floats."""
    if isinstance(output, Mapping) and "logits" in output:
        output = output["logits"]
    values = checks.as_floats(checks.convert(getattr(output, "logits", output), name))
    if values.ndim > 2 or (values.ndim == 2 and values.shape[1] not in (1, 2)):
        raise ValueError(
            f"{name} must have shape (N,), (N, 1) or (N, 2), as a binary model's has, "
            f"not {tuple(values.shape)}"
        )
    if check and kind == "probs":
        checks.within(values, name, 0, 1, '; if these are logits, pass output="logits"')
    elif check:
        checks.extent(values, name)
    return values if values.ndim == 2 and values.shape[1] == 2 else values.reshape(-1)


def as_logits(scores: Tensor, kind: str, tails: Tails, *, eager: bool = True) -> Tensor:
    """(N,) finite float32 logits of outcome 1, from `read_scores`."""
    if kind == "probs":
        no, yes = scores.unbind(1) if scores.ndim == 2 else (1 - scores, scores)
        limit = _MODERATE if tails == "clamped" else _CERTAIN
        logits = (yes.log() - no.log()).nan_to_num(0.0).clamp(-limit, limit)
    else:
        logits = scores[:, 1] - scores[:, 0] if scores.ndim == 2 else scores
    if eager and logits.numel() and float(logits.detach().abs().max()) <= _MODERATE:
        return logits.to(
            torch.float32, copy=True
        )  # the usual case, which a stream meets each round
    if tails == "clamped":
        return logits.nan_to_num(0.0, _MODERATE, -_MODERATE).clamp(-_CLAMPED, _CLAMPED).float()
    logits = _bent(logits, _EXACT, _EXACT).nan_to_num(0.0).clamp(-_INFINITE, _INFINITE)
    return (_bent(logits, _MODERATE, 1.0) if tails == "tempered" else logits).float()


def _bent(logits: Tensor, knee: float, unit: float) -> Tensor:
    """The same up to ±knee, and logarithmic beyond."""
    excess = (logits.abs() - knee).clamp(min=0)
    return logits.clamp(-knee, knee) + logits.sign() * unit * (excess / unit).log1p()


def unit_share(logits: Tensor) -> float:
    """The chance that another logit like these lies in [0, 1], by Laplace's rule."""
    return (int(((logits >= 0) & (logits <= 1)).sum()) + 1) / (len(logits) + 2)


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


def check_pairs(scores: Tensor, kind: str, *, fitted: bool) -> None:
    """Warn of two columns of "logits" that sum to 1, or of probabilities that do not."""
    # A few logits may sum to 1 by chance, and a call on a few rows has no time to spare.
    if scores.ndim != 2 or len(scores) < (_FEWEST_PAIRS if fitted or kind == "logits" else 1):
        return
    sum_to_one = float((scores.detach().sum(1) - 1).abs().max()) <= _SUM_TOLERANCE
    if kind == "probs" and not sum_to_one:
        warn(
            "the two columns of probabilities do not sum to 1, and only their ratio is used: "
            "if they belong to two different outcomes, pass the one column that you want"
        )
    elif kind == "logits" and sum_to_one and _fill_part_of_unit_interval(scores[:, 1]):
        warn(f'the two columns of "logits" sum to 1 in every row: {_PASS_PROBS} to the fit')


def _fill_part_of_unit_interval(values: Tensor) -> bool:
    low, high = checks.extent(values, "scores")
    return 0 <= low < high <= 1
