"""Each metric as a function and as a class, called in one way."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch.nn.functional import one_hot

from omnitorch import functional as F
from omnitorch import losses as ls
from omnitorch import metrics as M


def rows(count):
    """Prediction, outcome and two scores per row: multiples of 1/32, so exact in any dtype."""
    generator = torch.Generator().manual_seed(0)
    data = torch.randint(33, (count, 4), generator=generator) / 32
    data[:, 1] = torch.bernoulli(data[:, :3:2].mean(1), generator=generator)
    return data


def outputs(count, width, task, seed=0):
    """Predictions with many ties, outcomes, two scores and weights, for classes or labels."""
    generator = torch.Generator().manual_seed(seed)
    votes = torch.randint(width, (count, 16), generator=generator)
    preds = one_hot(votes, width).double().mean(1)
    target = votes[:, :5].amin(1)
    if task == "multilabel":
        target = torch.bernoulli(preds.sqrt(), generator=generator).long()
    scores = torch.randint(33, (count, 2), generator=generator) / 32
    return preds, target, scores, torch.randint(4, (count,), generator=generator)


@dataclass
class Case:
    function: Callable
    metric_class: type
    takes_scores: bool = False
    keeps_rows: bool = True
    settings: dict = field(default_factory=dict)

    def inputs(self, data):
        return data[:, 0], data[:, 1], *[data[:, 2:]] * self.takes_scores

    def metric(self, **settings):
        return self.metric_class(**self.settings, **settings)

    def __call__(self, data, **settings):
        return self.function(*self.inputs(data), **self.settings, **settings)

    def __str__(self):
        return "-".join([self.function.__name__, *self.settings])


FINITE = {"losses": [ls.Squared(), ls.CostSensitive(1, 3)]}
COSINE = {"weight_functions": torch.cos}
CASES = [
    Case(F.threshold_calibration_error, M.ThresholdCalibrationError),
    Case(F.proper_calibration_error, M.ProperCalibrationError),
    Case(F.smooth_calibration_error, M.SmoothCalibrationError),
    Case(F.l1_calibration_error, M.L1CalibrationError),
    Case(F.linf_calibration_error, M.LinfCalibrationError),
    Case(F.u_calibration_error, M.UCalibrationError),
    Case(F.calibration_decision_loss, M.CalibrationDecisionLoss),
    Case(F.weighted_calibration_error, M.WeightedCalibrationError, False, False, COSINE),
    Case(F.multiaccuracy_error, M.MultiaccuracyError, True, False),
    Case(F.multiaccuracy_error, M.MultiaccuracyError, True, True, {"thresholds": True}),
    Case(F.decision_oi_error, M.DecisionOIError),
    Case(F.decision_oi_error, M.DecisionOIError, False, False, FINITE),
    Case(F.hypothesis_oi_error, M.HypothesisOIError, True),
    Case(F.hypothesis_oi_error, M.HypothesisOIError, True, False, FINITE),
    Case(F.omniprediction_regret, M.OmnipredictionRegret, True),
    Case(F.omniprediction_regret, M.OmnipredictionRegret, True, False, FINITE),
]
