"""What an audit records about one error, and about one group."""

from dataclasses import dataclass

LABELS = {
    "threshold_calibration_error": "threshold calibration error",
    "proper_calibration_error": "proper calibration error",
    "smooth_calibration_error": "smooth calibration error",
    "u_calibration_error": "U-calibration error",
    "l1_calibration_error": "l1 calibration error",
    "linf_calibration_error": "l-infinity calibration error",
    "calibration_decision_loss": "calibration decision loss",
    "weighted_calibration_error": "weighted calibration error",
    "multiaccuracy_error": "multiaccuracy error",
    "decision_oi_error": "decision OI error",
    "hypothesis_oi_error": "hypothesis OI error",
    "omniprediction_regret": "omniprediction regret",
}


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
