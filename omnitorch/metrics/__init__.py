"""Each function of `omnitorch.functional` as a torchmetrics class."""

from omnitorch.metrics._calibration import (
    CalibrationDecisionLoss,
    L1CalibrationError,
    LinfCalibrationError,
    ProperCalibrationError,
    SmoothCalibrationError,
    ThresholdCalibrationError,
    TopLabelCalibrationError,
    UCalibrationError,
    WeightedCalibrationError,
)
from omnitorch.metrics._multiaccuracy import MultiaccuracyError
from omnitorch.metrics._omniprediction import (
    DecisionOIError,
    HypothesisOIError,
    OmnipredictionRegret,
)

__all__ = [
    "CalibrationDecisionLoss",
    "DecisionOIError",
    "HypothesisOIError",
    "L1CalibrationError",
    "LinfCalibrationError",
    "MultiaccuracyError",
    "OmnipredictionRegret",
    "ProperCalibrationError",
    "SmoothCalibrationError",
    "ThresholdCalibrationError",
    "TopLabelCalibrationError",
    "UCalibrationError",
    "WeightedCalibrationError",
]
