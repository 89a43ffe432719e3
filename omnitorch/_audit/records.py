"""What an audit records about an error, a group, a class and a loss."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from omnitorch.typing import Task

PROPER = "proper_calibration_error"
TOP_LABEL_ERROR = "top_label_calibration_error"
LOG_LOSS = "log-loss"
INFINITE_LOG_LOSS = 53 * math.log(2)  # that of the least chance that float64 can leave from 1
LABELS = {
    "threshold_calibration_error": "threshold calibration error",
    "proper_calibration_error": "proper calibration error",
    "smooth_calibration_error": "smooth calibration error",
    "u_calibration_error": "U-calibration error",
    "l1_calibration_error": "l1 calibration error",
    "linf_calibration_error": "l-infinity calibration error",
    "calibration_decision_loss": "calibration decision loss",
    "top_label_calibration_error": "top label's calibration error",
    "weighted_calibration_error": "weighted calibration error",
    "multiaccuracy_error": "multiaccuracy error",
    "decision_oi_error": "decision OI error",
    "hypothesis_oi_error": "hypothesis OI error",
    "omniprediction_regret": "omniprediction regret",
}


def rejects(p_value: float, level: float) -> bool:
    return p_value <= level * (1 + 1e-9)


@dataclass(frozen=True)
class Finding:
    """One error, and whether it is distinguishable from noise."""

    label: str
    value: float
    p_value: float | None = None
    detectable: float | None = None  # with these rows, a value above this is significant
    significant: bool | None = None
    note: str = ""


@dataclass(frozen=True)
class Group:
    """One group's bias. `margin` and `p_value` allow for the number of groups tested."""

    name: str
    rows: int
    share: float
    predicted: float
    observed: float
    bias: float  # observed − predicted
    margin: float  # a larger bias than this, in the same direction, is significant
    p_value: float
    significant: bool
    outcome: str | None = None  # the class or label that the rates are of

    @property
    def title(self) -> str:
        return self.name if self.outcome is None else f"{self.name} [{self.outcome}]"


class Condition(NamedTuple):
    """A condition on one column. A row with a gap there meets only "is missing"."""

    column: str
    operator: Literal["<=", ">", "=", "is missing", "is not missing"]
    value: float | str | None = None

    def __str__(self) -> str:
        return f"{self.column} {self.operator} {self._written}".rstrip()

    @property
    def _written(self) -> str:
        value = self.value
        return repr(value).removesuffix(".0") if isinstance(value, float) else value or ""


def name_of(conditions: tuple[Condition, ...]) -> str:
    """Of the rule that they all hold."""
    first, last = conditions[0], conditions[-1]
    if first.column == last.column and (first.operator, last.operator) == ("<=", ">"):
        return f"{last._written} < {first}"
    return " and ".join(map(str, conditions))


@dataclass(frozen=True, kw_only=True)
class Subgroup(Group):
    """A group that the search found. `margin` and `p_value` allow for the whole search."""

    conditions: tuple[Condition, ...]
    mask: np.ndarray = field(repr=False, compare=False)  # which of the given rows are in it


@dataclass(frozen=True)
class Outcome:
    """One class or label against the rest. Its findings allow for the number of them."""

    name: str
    predicted: float
    observed: float
    findings: dict[str, Finding]


@dataclass(frozen=True)
class Comparison:
    """The mean loss of the predictions less a competitor's: below 0 favours the predictions."""

    competitor: str
    loss: str
    difference: float
    low: float
    high: float
    significant: bool
    cost: float
    competitor_cost: float
    changed: int | None  # rows on which the two decide differently; None for log-loss
    clipped: int = 0  # rows on which either has an infinite log-loss


@dataclass(frozen=True)
class Cost:
    """The mean loss of acting on the predictions, and what they promise that it will be."""

    loss: str
    cost: float
    promised: float
    low: float  # of cost − promised
    high: float
    significant: bool


@dataclass(frozen=True, repr=False)
class Results:
    """The fields of a `Report`."""

    task: Task
    rows: int
    effective_rows: float
    ids: int | None  # how many, if any rows share one
    confidence: float
    base_rate: float
    mean_prediction: float
    log_loss: float
    log_loss_clipped: int  # rows on which it is infinite
    p_value: float
    significant: bool
    failed: list[str]  # the checks that make it so
    findings: dict[str, Finding]
    classes: list[Outcome]
    top_label: Outcome | None
    groups: list[Group]
    groups_tested: int
    subgroups: list[Subgroup]
    costs: list[Cost]
    comparisons: list[Comparison]
    regret_bound: float
    regret_covers: str
    multiaccuracy_lower_bound: float | None


def by_miscalibration(outcomes: list[Outcome]) -> list[Outcome]:
    """The clearest first."""

    def place(outcome: Outcome) -> tuple[float, float]:
        found = outcome.findings[PROPER]
        return found.p_value or 1.0, -found.value / (found.detectable or 1e-300)

    return sorted(outcomes, key=place)
