"""Sums of the residuals against tests, and the test with the largest."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import call_on_tensors, checks
from omnitorch._measures.groups import Tests, read_groups, read_tests
from omnitorch._measures.levels import Levels
from omnitorch._measures.outputs import means
from omnitorch._measures.plans import BySums, Competitors, both_signs
from omnitorch._measures.predictions import Name, Predictions
from omnitorch._measures.suprema import threshold_sums
from omnitorch.typing import Task

WeightFunction = Callable[[Tensor], Any]


class _Test(NamedTuple):
    name: Name  # its name if it has one, otherwise its column's index
    error: float
    correlation: float  # mean(test · (y − p)): positive where the predictions are too low
    threshold: float | None = None  # with thresholds: the test is +1 up to this score, −1 above


class WorstTest(_Test):
    """The test that attains the multiaccuracy error. It unpacks into its first four fields."""

    output: int | None = None  # the class or label on which it does

    def __repr__(self) -> str:
        fields = super().__repr__()
        return fields if self.output is None else f"{fields[:-1]}, output={self.output})"


def errors_of(tests: list[WorstTest | None]) -> np.ndarray:
    return np.array([np.nan if test is None else test.error for test in tests])


def worst_of_outputs(tests: list[WorstTest | None], task: Task) -> WorstTest:
    output = int(np.nanargmax(errors_of(tests)))
    worst = tests[output]
    assert worst is not None
    worst.output = None if task == "binary" else output
    return worst


def read_families(rows: Predictions, tests: Any, groups: Any) -> list[Tests]:
    if tests is None and groups is None:
        raise ValueError("multiaccuracy needs tests or groups")
    families = [] if tests is None else [read_tests(rows, tests)]
    return families + ([] if groups is None else read_groups(rows, groups))


def residual_sums(rows: Predictions, families: list[Tests]) -> tuple[list[Name], Tensor]:
    """The name of each test, and its Σ test · weight · (y − p)."""
    names = [name for family in families for name in family.names]
    if len(set(names)) < len(names):
        raise ValueError("tests and groups must have different names; give them as mappings")
    return names, torch.cat([family.sums(rows.residuals) for family in families])


def worst_of_sums(names: list[Name], sums: Tensor, totals: Tensor) -> list[WorstTest | None]:
    """Each output's worst test, or None if it has no rows."""
    found = means(sums, totals)
    places = np.abs(found).argmax(0)
    values = found[places, np.arange(len(places))].tolist()
    return [
        None if np.isnan(value) else WorstTest(names[place], abs(value), value)
        for place, value in zip(places.tolist(), values, strict=True)
    ]


def read_thresholded(rows: Predictions, tests: Any, groups: Any) -> tuple[list[Name], Tensor]:
    if tests is None or groups is not None:
        raise ValueError("thresholds=True takes scores as tests, and no groups")
    return rows.named_columns(tests, "tests")


def worst_thresholds(
    names: list[Name], outputs: Iterable[Iterator[Levels] | None]
) -> list[WorstTest | None]:
    return [None if pooled is None else _worst_threshold(names, pooled) for pooled in outputs]


def _worst_threshold(names: list[Name], pooled: Iterable[Levels]) -> WorstTest:
    found = []
    for name, levels in zip(names, pooled, strict=True):
        signed = threshold_sums(levels)[1:] / levels.total  # the first cut mirrors the last
        cut = np.abs(signed).argmax()
        value = float(signed[cut])
        found.append(WorstTest(name, abs(value), value, float(levels.values[cut])))
    return max(found, key=lambda test: test.error)


def read_weight_functions(functions: Any) -> list[WeightFunction]:
    if isinstance(functions, Mapping):
        functions = functions.values()
    found = list(functions) if isinstance(functions, Iterable) else [functions]
    if callable(functions):
        found = [functions]
    if not found or not all(callable(function) for function in found):
        raise ValueError("weight_functions must be a callable or a non-empty list of callables")
    return found


def weight_tests(rows: Predictions, functions: list[WeightFunction]) -> Tests:
    """The weight functions' values at the predictions."""
    name = "the output of a weight function"
    blocks = []
    for function in functions:
        with torch.no_grad():
            output = checks.convert(call_on_tensors(function, rows.probs), name)
        blocks.append(
            rows.named_columns(output.expand(len(rows)) if output.ndim == 0 else output, name)[1]
        )
    matrix = torch.cat([block.double() for block in blocks], dim=1)
    if not matrix.isfinite().all():
        raise ValueError(f"{name} must be finite")
    return Tests(list(range(matrix.shape[1])), matrix)


def _weighted_sums(functions: list[WeightFunction], rows: Predictions, _: Competitors) -> Tensor:
    sums = [weight_tests(one, functions).sums(one.residuals) for one in rows.outputs()]
    return both_signs(sums[0] if rows.task == "binary" else torch.stack(sums, dim=1))


def weighted_plan(functions: list[WeightFunction]) -> BySums:
    return BySums(partial(_weighted_sums, functions))
