"""The calibration errors, by name."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from omnitorch._measures import extremes, regret, smooth, suprema
from omnitorch._measures.levels import Levels, levels_of
from omnitorch._measures.predictions import Predictions, result

Statistic = Callable[[Levels], np.ndarray]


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


_WITHOUT_SORTING = {
    "threshold_calibration_error": extremes.threshold_error,
    "proper_calibration_error": extremes.proper_error,
}


def measure(name: str, rows: Predictions, bins: int | None = None) -> Tensor:
    if bins is None and name in _WITHOUT_SORTING and len(rows) >= extremes.MANY_ROWS:
        return result(_WITHOUT_SORTING[name](rows), rows)
    return result(STATISTICS[name](levels_of(rows, bins)), rows)
