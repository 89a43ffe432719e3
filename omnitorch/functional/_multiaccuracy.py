"""Correlation of the residuals with given tests: functions of the row, or of the prediction."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from omnitorch import _checks
from omnitorch.functional._groups import Tests, read_groups, read_tests
from omnitorch.functional._levels import Levels, pools
from omnitorch.functional._rows import Name, Rows, checked_total, read_rows, result
from omnitorch.functional._suprema import threshold_sums

WeightFunction = Callable[[Tensor], Any]


class WorstTest(NamedTuple):
    """The test that attains the multiaccuracy error."""

    name: Name  # its name if it has one, otherwise its column's index
    error: float
    correlation: float  # mean(test · (y − p)): positive where the predictions are too low
    threshold: float | None = None  # with thresholds: the test is +1 up to this score, −1 above


def read_families(rows: Rows, tests: Any, groups: Any) -> list[Tests]:
    if tests is None and groups is None:
        raise ValueError("multiaccuracy needs tests or groups")
    families = [] if tests is None else [read_tests(rows, tests)]
    return families + ([] if groups is None else read_groups(rows, groups))


def residual_sums(rows: Rows, families: list[Tests]) -> tuple[list[Name], Tensor]:
    """The name of each test, and its Σ test · weight · (y − p)."""
    names = [name for family in families for name in family.names]
    if len(set(names)) < len(names):
        raise ValueError("tests and groups must have different names; give them as mappings")
    return names, torch.cat([family.sums(rows.residuals) for family in families])


def worst_of_sums(names: list[Name], sums: Tensor, total: Any) -> WorstTest:
    means = sums / checked_total(total)
    index = int(means.abs().argmax())
    return WorstTest(names[index], abs(float(means[index])), float(means[index]))


def read_scores(rows: Rows, tests: Any, groups: Any) -> tuple[list[Name], Tensor]:
    if tests is None or groups is not None:
        raise ValueError("thresholds=True takes scores as tests, and no groups")
    return rows.table(tests, "tests")


def worst_threshold(names: list[Name], pooled: Iterable[Levels]) -> WorstTest:
    found = []
    for name, levels in zip(names, pooled, strict=True):
        means = threshold_sums(levels)[1:] / levels.total  # the first cut mirrors the last
        cut = np.abs(means).argmax()
        value = float(means[cut])
        found.append(WorstTest(name, abs(value), value, float(levels.values[cut])))
    return max(found, key=lambda test: test.error)


def _worst(rows: Rows, tests: Any, groups: Any, thresholds: bool) -> WorstTest:
    if not thresholds:
        families = read_families(rows, tests, groups)
        return worst_of_sums(*residual_sums(rows, families), rows.mass.sum())
    names, scores = read_scores(rows, tests, groups)
    return worst_threshold(names, pools(rows, scores, as_predictions=False))


def multiaccuracy_error(
    preds: Any,
    target: Any,
    tests: Any = None,
    weights: Any = None,
    from_logits: bool = False,
    *,
    groups: Any = None,
    thresholds: bool = False,
    ignore_index: int | None = None,
) -> Tensor:
    """max over tests c of |mean(c(x) · (y − p))|. `worst_test` names the maximiser.

    Args:
        tests: (N, K) values in [−1, 1], or a mapping from names to (N,) columns.
        groups: a mapping from names to boolean masks or to columns of labels. Each mask, and
            each distinct label, is a test that is 1 in the group and 0 outside it.
        thresholds: `tests` holds scores on any scale, and the tests are all of their ±1
            thresholds (the paper's Th ∘ H).

    >>> multiaccuracy_error([0.5, 0.5], [0, 1], [[1, 1], [1, -1]]).item()
    0.5
    """
    rows = read_rows(preds, target, weights, from_logits, ignore_index)
    return result(_worst(rows, tests, groups, thresholds).error, rows)


def worst_test(
    preds: Any,
    target: Any,
    tests: Any = None,
    weights: Any = None,
    from_logits: bool = False,
    *,
    groups: Any = None,
    thresholds: bool = False,
    ignore_index: int | None = None,
) -> WorstTest:
    """The test that attains `multiaccuracy_error`, which takes the same arguments.

    >>> worst_test([0.5, 0.5, 0.5], [0, 1, 1], groups={"city": ["Oslo", "Rome", "Rome"]}).name
    'city=Rome'
    """
    rows = read_rows(preds, target, weights, from_logits, ignore_index)
    return _worst(rows, tests, groups, thresholds)


def read_weight_functions(functions: Any) -> list[WeightFunction]:
    if isinstance(functions, Mapping):
        functions = functions.values()
    found = list(functions) if isinstance(functions, Iterable) else [functions]
    if callable(functions):
        found = [functions]
    if not found or not all(callable(function) for function in found):
        raise ValueError("weight_functions must be a callable or a non-empty list of callables")
    return found


def weight_tests(rows: Rows, functions: list[WeightFunction]) -> Tests:
    """The weight functions' values at the predictions."""
    name = "the output of a weight function"
    blocks = []
    for function in functions:
        with torch.no_grad():
            output = _checks.convert(function(rows.probs.clone()), name)
        blocks.append(rows.table(output.expand(len(rows)) if output.ndim == 0 else output, name)[1])
    matrix = torch.cat([block.double() for block in blocks], dim=1)
    if not matrix.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return Tests(list(range(matrix.shape[1])), matrix)


def weighted_calibration_error(
    preds: Any,
    target: Any,
    weight_functions: Any,
    weights: Any = None,
    from_logits: bool = False,
    *,
    ignore_index: int | None = None,
) -> Tensor:
    """max over the given functions w of |mean(w(p) · (y − p))|.

    Args:
        weight_functions: a callable or a list of them. Each maps (N,) float64 probabilities to
            (N,) or (N, K) values. The paper's lie in [−1, 1]; any finite values are accepted.

    >>> weighted_calibration_error([0.25, 0.75], [0, 1], [torch.ones_like, lambda p: p]).item()
    0.0625
    """
    rows = read_rows(preds, target, weights, from_logits, ignore_index)
    tests = weight_tests(rows, read_weight_functions(weight_functions))
    return result(
        worst_of_sums(tests.names, tests.sums(rows.residuals), rows.mass.sum()).error, rows
    )
