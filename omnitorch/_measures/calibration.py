"""The calibration errors, by name."""

from typing import Literal, get_args

from omnitorch._measures import regret, smooth, suprema
from omnitorch._measures.plans import ByLevels, Statistic, worst_level_set

# The functions, the metric classes and the audit all measure through this table.
STATISTICS: dict[str, Statistic] = {
    "threshold_calibration_error": suprema.over_thresholds,
    "proper_calibration_error": suprema.over_proper_losses,
    "smooth_calibration_error": smooth.over_lipschitz_functions,
    "u_calibration_error": regret.against_base_rate,
    "l1_calibration_error": suprema.over_all_functions,
    "linf_calibration_error": suprema.over_single_levels,
    "calibration_decision_loss": regret.against_recalibrated,
}

Kind = Literal["proper", "threshold", "smooth", "l1", "linf"]


def name_of(kind: Kind, task: str) -> str:
    """The name of the error that measures the top label."""
    if task != "multiclass":
        raise ValueError(f"only task='multiclass' has a top label, not task={task!r}")
    if kind not in get_args(Kind):
        raise ValueError(f"kind must be one of {list(get_args(Kind))}, not {kind!r}")
    return f"{kind}_calibration_error"


def calibration_plan(name: str) -> ByLevels:
    return worst_level_set(STATISTICS[name], as_predictions=True)
