"""Metrics as functions. Each is a mean over rows and returns float64."""

from omnitorch.functional._calibration import (
    calibration_decision_loss,
    l1_calibration_error,
    linf_calibration_error,
    proper_calibration_error,
    smooth_calibration_error,
    threshold_calibration_error,
    top_label_calibration_error,
    u_calibration_error,
)
from omnitorch.functional._multiaccuracy import (
    multiaccuracy_error,
    weighted_calibration_error,
    worst_test,
)
from omnitorch.functional._omniprediction import (
    decision_oi_error,
    hypothesis_oi_error,
    omniprediction_regret,
)

__all__ = [
    "calibration_decision_loss",
    "decision_oi_error",
    "hypothesis_oi_error",
    "l1_calibration_error",
    "linf_calibration_error",
    "multiaccuracy_error",
    "omniprediction_regret",
    "proper_calibration_error",
    "smooth_calibration_error",
    "threshold_calibration_error",
    "top_label_calibration_error",
    "u_calibration_error",
    "weighted_calibration_error",
    "worst_test",
]
