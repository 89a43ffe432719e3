"""The sums and suprema behind the metric functions, the metric classes and the audit."""

from omnitorch._measures.calibration import STATISTICS, measure
from omnitorch._measures.groups import Tests, read_groups, read_tests
from omnitorch._measures.levels import (
    Levels,
    bin_index,
    check_bins,
    from_histogram,
    histograms,
    pool,
    pools,
)
from omnitorch._measures.multiaccuracy import (
    WeightFunction,
    WorstTest,
    read_families,
    read_thresholded,
    read_weight_functions,
    residual_sums,
    weight_tests,
    worst_of_sums,
    worst_threshold,
)
from omnitorch._measures.plans import (
    ByLevels,
    BySums,
    Plan,
    decision_plan,
    hypothesis_plan,
    no_scores,
    read_competitors,
    regret_plan,
    worst_level_set,
)
from omnitorch._measures.predictions import (
    NO_ROWS,
    Name,
    Predictions,
    checked_total,
    read_predictions,
    result,
)
from omnitorch._measures.regret import against_competitor, loss_below
from omnitorch._measures.suprema import over_proper_losses, over_thresholds, running_sum

__all__ = [
    "NO_ROWS",
    "STATISTICS",
    "ByLevels",
    "BySums",
    "Levels",
    "Name",
    "Plan",
    "Predictions",
    "Tests",
    "WeightFunction",
    "WorstTest",
    "against_competitor",
    "bin_index",
    "check_bins",
    "checked_total",
    "decision_plan",
    "from_histogram",
    "histograms",
    "hypothesis_plan",
    "loss_below",
    "measure",
    "no_scores",
    "over_proper_losses",
    "over_thresholds",
    "pool",
    "pools",
    "read_competitors",
    "read_families",
    "read_groups",
    "read_predictions",
    "read_tests",
    "read_thresholded",
    "read_weight_functions",
    "regret_plan",
    "residual_sums",
    "result",
    "running_sum",
    "weight_tests",
    "worst_level_set",
    "worst_of_sums",
    "worst_threshold",
]
