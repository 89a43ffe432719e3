"""What a newcomer is likely to try gets a message that says what to do instead."""

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

import omnitorch as ot

X = torch.linspace(-2, 2, 120).view(60, 2)
Y, P = (X[:, 0] > 0).long(), X[:, 0].sigmoid()


def fitted():
    return ot.fit(None, (X, Y), max_epochs=0)


MISTAKES = {
    "loop over its batches": lambda: fitted()(DataLoader(X)),
    "such as CostSensitive": lambda: fitted().decide(X, (1, 5)),
    "return only its scores": lambda: ot.fit(lambda x: (x[:, 0], x), (X, Y)),
    "not a Linear: pass its output": lambda: ot.audit(P, Y, competitors={"old": nn.Linear(2, 1)}),
    "competitors .* two logits": lambda: ot.audit(P, Y, competitors={"old": X.softmax(1)}),
    r"competitors .* not \(60, 4\)$": lambda: ot.audit(P, Y, competitors={"old": X.repeat(1, 2)}),
    r"tests .* not \(60, 2\)$": lambda: ot.functional.multiaccuracy_error(P, Y, {"both": X}),
    "preds .* two logits": lambda: ot.functional.proper_calibration_error(X, Y, from_logits=True),
    "from_logits cannot be text": lambda: ot.metrics.ProperCalibrationError(from_logits="False"),
    "ignore_index cannot be text": lambda: ot.audit(P, Y, ignore_index="-1"),
}


@pytest.mark.parametrize("advice", MISTAKES)
def test_a_mistake_is_refused_with_advice(advice):
    with pytest.raises((TypeError, ValueError), match=advice):
        MISTAKES[advice]()


def test_logits_as_the_actions_of_two_costs_bring_a_warning():
    with pytest.warns(UserWarning, match="meaningless costs"):
        ot.functional.omniprediction_regret(P, Y, X[:, 0], ot.losses.CostSensitive(1, 5))
