"""Metrics, losses and the audit give what they give on the CPU."""

import pytest
import torch

import omnitorch as ot
from omnitorch import losses as ls

from ..lightning.cases import X, Y
from ..metrics.cases import CASES, outputs, rows
from .cases import ANIMALS, CLASSES, COSTS, CPU, LABELS, NARROW, WIDE, as_on_cpu, close, signs, tiny


@pytest.mark.parametrize("case", CASES, ids=str)
def test_metrics(case, device):
    data = rows(60)
    close(*(case(data.to(on), weights=data[:, 3].to(on)) for on in (device, CPU)), 1e-12)
    as_on_cpu(lambda on: case.metric().to(on)(*case.inputs(data.to(on))), device, 1e-6)


@pytest.mark.parametrize("task", ["multiclass", "multilabel"])
def test_metrics_of_several_outputs(task, device):
    preds, target, scores, _ = outputs(60, 3, task)
    F, losses = ot.functional, [ls.CostTable(COSTS)] if task == "multiclass" else [ls.Hinge()]
    actions = losses[0].best_response(preds.flip(0).float(), task=task)

    def run(on):
        inputs, options = (preds.float().to(on), target.to(on)), {"task": task}
        found = [
            F.proper_calibration_error(*inputs, **options),
            F.multiaccuracy_error(*inputs, scores.to(on), **options),
            F.decision_oi_error(*inputs, losses, **options),
            F.omniprediction_regret(*inputs, {"a": actions.to(on)}, losses, **options),
            ot.metrics.SmoothCalibrationError(bins=8, **options).to(on)(*inputs),
        ]
        if task == "multiclass":
            found.append(F.top_label_calibration_error(*inputs))
            found.append(ot.metrics.TopLabelCalibrationError().to(on)(*inputs))
        assert F.worst_test(*inputs, scores.to(on), **options)
        return [float(value) for value in found]

    close(run(device), run(CPU), 1e-6)


@pytest.mark.parametrize("home", ["cpu", "device"])
def test_losses_and_the_tensors_that_they_close_over(home, device):
    def run(on, home):
        probs, y, of_classes = X[:9, 0].sigmoid().to(on), Y[:9].to(on), X[:9].softmax(1).to(on)
        fine, costs = (1 + X[:9, 1].abs()).to(home), COSTS.to(home)
        binary = [ls.Squared(), ls.Log(), ls.Absolute(), ls.Hinge(), ls.ZeroOne(), ls.VShaped(0.3)]
        binary += [ls.GLM(), ls.CostSensitive(1, fine), ls.CostTable(costs[:, :2])]
        binary.append(ls.Custom(lambda a, y: fine * y * (1 - a) + a * (1 - y), actions=[0, 1]))
        found = [loss(loss.best_response(probs), y) for loss in binary]
        for loss in (ls.CostTable(costs), ls.Custom(lambda a, y: costs[a, y]), ls.Log()):
            actions = loss.best_response(of_classes, task="multiclass")
            found.append(loss(actions, y.long(), task="multiclass"))
        for family in (ls.ProperLosses, ls.LipschitzLosses, ls.ConvexLipschitzLosses):
            found.append(family().basis(probs).float().mean(1))
        found.append(ls.FiniteLosses(binary[:4]).basis(probs).float().mean(1))
        found.append(
            ot.functional.weighted_calibration_error(probs, y, lambda p: p * costs[0, 1:2])
            .float()
            .to(on)
            .expand(9)
        )
        return torch.stack(found)

    as_on_cpu(lambda on: run(on, CPU if home == "cpu" else on), device, 1e-5)


@pytest.mark.parametrize(
    ("task", "device"), [("binary", WIDE), ("multiclass", NARROW)], indirect=["device"]
)
def test_the_audit(task, device):
    preds = ANIMALS.softmax(1) if task == "multiclass" else ANIMALS.sigmoid()
    inputs = preds, {"multiclass": CLASSES}.get(task, LABELS)
    inputs = [own[:, 0] for own in inputs] if task == "binary" else inputs

    def run(on):
        given = {"features": ANIMALS, "groups": signs(ANIMALS), "weights": 1 + LABELS[:, 1]}
        given = {name: own.to(on) for name, own in given.items()}
        report = ot.audit(*(own.to(on) for own in inputs), task=task, hypotheses=tiny(), **given)
        return str(report)

    assert run(device) == run(CPU)
