"""Every entry point on the simulated device gives what it gives on the CPU.

The file's name keeps these tests out of the main process: `test_devices.py` starts them.
"""

import copy
import pickle
from contextlib import nullcontext
from functools import partialmethod

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch import nn

import omnitorch as ot
from omnitorch import hypotheses as hs
from omnitorch import losses as ls
from omnitorch._core import borrowed_global_state

from ..cli.conftest import loans, omnitorch
from ..lightning.cases import SHOPS, SHOPS_Y, Theirs, X, Y, base, loader, table, trainer
from ..metrics.cases import CASES, outputs, rows
from ..problems import animals, tilted
from . import simulator

CPU = torch.device("cpu")
WIDE, NARROW = "with float64", "without float64"
ANIMALS, CLASSES, LABELS = animals(300)
COSTS = torch.tensor([[0.0, 1, 4], [2, 0, 1], [1, 3, 0], [0.8, 0.8, 0.8]])
LATE = torch.cat([X[:, :2].double(), 1e9 + X[:, 2:].double()], dim=1)


@pytest.fixture(scope="session")
def plugged():
    return simulator.plug_in()


@pytest.fixture(params=[WIDE, NARROW])
def device(request, plugged):
    with simulator.without_float64() if request.param == NARROW else nullcontext():
        yield plugged


@pytest.fixture
def narrow(plugged):
    """The stricter device alone, for tests that take long."""
    with simulator.without_float64():
        yield plugged


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer_on(device, *callbacks, **options):
    strategy = SingleDeviceStrategy(device, accelerator=AnyDevice())
    return trainer(*callbacks, **{"max_epochs": 1} | options, strategy=strategy, accelerator="auto")


def tiny():
    return hs.MLP(width=4, steps=3, learning_rate=0.1)


def close(found, expected, tolerance=2e-3):
    found, expected = (torch.as_tensor(own).cpu().double() for own in (found, expected))
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=0)


def as_on_cpu(run, device, tolerance=2e-3):
    """``run(device)`` gives a tensor on that device, whichever it is."""
    found = run(device)
    assert found.device == device
    close(found, run(CPU), tolerance)


def test_the_device_enforces_its_rules(plugged):
    there, here = torch.ones(2, device=plugged), torch.ones(2)
    assert (there[torch.tensor([0])] + torch.tensor(2.0)).tolist() == [3]
    draw = {"device": plugged, "generator": torch.Generator()}
    for broken in (lambda: there * here, lambda: here[there.long()], lambda: torch.rand(1, **draw)):
        with pytest.raises(RuntimeError, match="cpu"):
            broken()
    with pytest.raises(TypeError, match="NumPy"):
        np.asarray(there)
    assert there.double().device == plugged
    with simulator.without_float64(), pytest.raises(TypeError, match="float64"):
        there.double()


def first_column(x):
    return x[:, 0]


def signs(x):
    return x[:, :2] > 0


def agreement(x):
    return (x[:, 1:2] * x[:, 2:]).sign()


def wide(x):
    return (x[:, :1] * x[:, 1:2] * torch.linspace(1, 2, 300, device=x.device)).sin()


def repeated(device):
    return {"ids": torch.arange(601, device=device) // 3, "weights": (1 + Y).to(device)}


FITS = {
    "groups": lambda on: (base(), X, Y, {"groups": signs, **repeated(on)}),
    "declared": lambda on: (base(), X, Y, {"losses": [ls.Hinge()]}),
    "exact": lambda on: (base(), X, Y, {"hypotheses": [hs.Stumps(), hs.Finite(agreement)]}),
    "linear": lambda on: (None, X, Y, {"hypotheses": hs.Linear(steps=3), "losses": ls.GLMLosses()}),
    "repeats": lambda on: (base(), X[:100].repeat(6, 1), Y[:100].repeat(6), {}),
    "integers": lambda on: (None, (X * 2**26).long(), Y, {}),
    "classes": lambda on: (
        tilted(),
        ANIMALS,
        CLASSES,
        {"task": "multiclass", "losses": [ls.CostTable(COSTS.to(on))], "groups": signs},
    ),
    "wide classes": lambda on: (None, ANIMALS, CLASSES, {"task": "multiclass", "features": wide}),
    "labels": lambda on: (tilted(), ANIMALS, LABELS, {"task": "multilabel", "groups": signs}),
}


# The part of the learner that a case is there for.
PARTS = {"groups": "perceptron", "repeats": "forest", "linear": "curves"}
PARTS |= {"classes": "region_shifts", "wide classes": "linear_term"}


def parts_of(predictor):
    return {getattr(module, "_tag", None) for module in predictor.head.modules()}


@pytest.mark.parametrize(
    ("case", "device"),
    [
        *((case, NARROW) for case in FITS),
        *((case, WIDE) for case in ("groups", "integers", "classes")),
    ],
    indirect=["device"],
)
def test_a_fit_follows_its_model_and_rows(case, device):
    def run(on):
        model, x, y, options = FITS[case](on)
        model, x = model and model.to(on), x.to(on)
        options = {"hypotheses": [tiny(), hs.Trees(count=2)], "max_epochs": 1} | options
        omni = ot.fit(model, (x, y.to(on)), **options)
        assert PARTS.get(case, "remap") in parts_of(omni)
        omni.save("omni.safetensors")
        code = {k: v for k, v in options.items() if k in ("features", "groups", "hypotheses")}
        close(ot.load("omni.safetensors", model, **code).to(on)(x), omni(x), 1e-6)
        close(pickle.loads(pickle.dumps(omni)).cpu()(x.cpu()), omni(x), 1e-5)
        assert omni.sample(x, torch.Generator()).shape == omni(x).shape
        assert len(omni.decide(x, ls.ZeroOne())) == len(x)
        return omni(x).to(on) if case == "integers" else omni(x)

    as_on_cpu(run, device, 0.02)


@pytest.mark.parametrize("task", ["binary", "multiclass"])
def test_a_frame_with_gaps_and_levels(task, narrow):
    frame = SHOPS[:1500]
    y = SHOPS_Y[:1500] * (1 if task == "binary" else 1 + frame.shop.cat.codes.to_numpy() % 2)

    def run(on):
        options = {"task": task, "groups": ["kind"], "ids": "person"}
        module = ot.OmniModule(hypotheses=[tiny(), hs.Trees(count=2)], **options)
        trainer_on(on).fit(module, datamodule=ot.OmniDataModule((frame, y)))
        assert {"level_effects", "forest"} <= parts_of(module.predictor)
        return module.to(on)(frame)

    as_on_cpu(run, narrow, 0.02)


def test_a_network_factory(narrow, monkeypatch):
    def on_cpu(generator, _):  # the simulated device has no generator of its own
        return borrowed_global_state(generator, CPU)

    monkeypatch.setattr("omnitorch._oracles.neural.borrowed_global_state", on_cpu)
    options = {
        "hypotheses": hs.Network(lambda width: nn.Linear(width, 1), steps=3),
        "max_epochs": 1,
    }
    as_on_cpu(lambda on: ot.fit(base().to(on), (X, Y), **options)(X), narrow, 0.02)


def test_float64_features_are_not_rounded_in_silence(narrow):
    model, options = base().to(narrow), {"hypotheses": hs.Trees(count=4), "max_epochs": 1}
    expected = ot.fit(base(), (LATE, Y), **options)
    close(ot.fit(model, (LATE.numpy(), Y), **options)(LATE), expected(LATE), 1e-6)
    close(copy.deepcopy(expected).to(narrow)(LATE), expected(LATE), 1e-6)
    callback = ot.APCALCallback((X.double().numpy(), Y), hypotheses=tiny())
    trainer_on(narrow, callback).fit(Theirs(0.0), loader(batch_size=601))
    assert callback.predictor(X).shape == Y.shape
    module = ot.OmniModule(base(), hypotheses=tiny())
    with pytest.warns(UserWarning, match="blurs the feature columns '2'"):
        trainer_on(narrow).fit(module, datamodule=ot.OmniDataModule((LATE, Y)))


@pytest.mark.parametrize(
    ("task", "device"),
    [("binary", NARROW), ("multiclass", NARROW), ("multilabel", WIDE)],
    indirect=["device"],
)
def test_the_module_goes_through_every_stage(task, device):
    y = {"binary": LABELS[:, 0], "multiclass": CLASSES, "multilabel": LABELS}[task]
    model, data = base() if task == "binary" else tilted(), loader(ANIMALS.double(), y, 300)
    losses = [ls.CostTable(COSTS)] if task == "multiclass" else [ls.Squared()]
    options = {"task": task, "losses": losses, "hypotheses": [tiny(), hs.Trees(count=2)]}
    module, saver = ot.OmniModule(model, **options), ModelCheckpoint()
    run = trainer_on(device, saver)
    run.fit(module, datamodule=ot.OmniDataModule((ANIMALS.double().numpy(), y.numpy())))
    assert model.weight.is_cpu
    assert {tensor.device for tensor in module.predictor.buffers()} == {CPU}
    expected = module(ANIMALS)
    assert expected.is_cpu
    close(run.predict(module, data)[0], expected, 1e-5)
    (there,), (here,) = (own.test(module, data, verbose=False) for own in (run, trainer()))
    assert there == pytest.approx(here, abs=1e-4)
    assert module.to(device)(ANIMALS).device == module.predictor.head.device == device
    close(ot.load(saver.best_model_path, model)(ANIMALS), expected, 1e-5)
    resumed = ot.OmniModule(model, **options)
    rows = ot.OmniDataModule((ANIMALS.double(), y))
    trainer_on(device, max_epochs=2).fit(resumed, datamodule=rows, ckpt_path=saver.best_model_path)
    assert resumed.get_extra_state()["game"]["epochs"] == 2


def test_a_predictor_that_was_fitted_on_the_device_exports(plugged):
    module = ot.OmniModule(base(), hypotheses=tiny())
    trainer_on(plugged).fit(module, datamodule=ot.OmniDataModule((X, Y)))
    close(torch.export.export(module.predictor, (X,)).module()(X), module(X), 1e-5)


@pytest.mark.parametrize("home", ["cpu", "device"])
def test_functions_get_rows_where_their_weights_are(home, narrow):
    def run(on, home):
        model, direction = base().to(home), torch.tensor([0.0, 1, 0], device=home)
        module = ot.OmniModule(
            lambda x: model(x),
            features=lambda x: torch.from_numpy(np.tanh(x.numpy())),
            groups=lambda x: x @ direction > 0,
            hypotheses=hs.Finite(lambda x: x * direction),
        )
        trainer_on(on).fit(module, datamodule=ot.OmniDataModule(loader()))
        return torch.cat(trainer_on(on).predict(module, loader()))

    close(run(narrow, CPU if home == "cpu" else narrow), run(CPU, CPU), 0.02)


def test_a_function_that_fails_anywhere_shows_every_error(narrow):
    weight = torch.ones(7, device=narrow)
    with pytest.raises(RuntimeError, match=r"(?s)on toy:0 it fails too: .*size mismatch"):
        ot.fit(lambda x: x @ weight, (X, Y))


class Graph:
    """Moves in place, as PyTorch Geometric's do."""

    def __init__(self, nodes):
        self.nodes = nodes

    def to(self, device):
        self.nodes = self.nodes.to(device)
        return self


class OnGraphs(nn.Sequential):
    def forward(self, graph):
        return self[0](graph.nodes)


def test_an_input_with_its_own_to_is_moved_as_a_copy(narrow):
    def run(on):
        graph, options = Graph(X), {"features": "0", "hypotheses": tiny(), "max_epochs": 1}
        preds = ot.fit(OnGraphs(base()).to(on), [(graph, Y)], **options)(graph)
        assert graph.nodes is X
        return preds

    as_on_cpu(run, narrow, 0.02)


def test_the_callback_follows_its_module_through_weight_averaging(device):
    module, saver = Theirs(0.0), ModelCheckpoint(every_n_train_steps=3)
    options = {"features": lambda x: module.net[0](x), "groups": signs}
    callback = ot.APCALCallback((X, Y), hypotheses=hs.Trees(count=2), **options)
    run = trainer_on(
        device, callback, L.pytorch.callbacks.WeightAveraging(use_buffers=False), saver
    )
    run.fit(module, loader(*table(200, seed=2), 50))
    assert callback.predictor.head.device == CPU
    callback.predictor.save("omni.safetensors")
    expected = ot.load("omni.safetensors", module, **options)(X)
    module.to(device)
    assert callback.predictor.head.device == callback.predictor(X).device == device
    close(callback.predictor(X), expected, 1e-5)
    module.load_state_dict(torch.load(saver.best_model_path)["state_dict"])
    assert ot.load(saver.best_model_path, module, **options)(X).device == device


@pytest.mark.parametrize("base_model", [["--data.score", "risk"], []], ids=["scores", "network"])
def test_the_command_line(base_model, narrow, monkeypatch):
    loans(400).to_csv("loans.csv", index=False)
    command = ["fit", "--data.path", "loans.csv", "--data.target", "y", *base_model]
    command += ["--data.groups", "[region]", "--trainer.max_epochs", 1, "--trainer.max_steps", 3]
    expected = omnitorch(*command, "--output", "here.safetensors").figures()
    strategy = SingleDeviceStrategy(narrow, accelerator=AnyDevice())
    build = partialmethod(LightningCLI.instantiate_trainer, strategy=strategy)
    monkeypatch.setattr(LightningCLI, "instantiate_trainer", build)
    found = omnitorch(*command, "--output", "there.safetensors").figures()
    assert strategy.lightning_module is not None
    close(found["log-loss"], expected["log-loss"], 0.01)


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


def test_a_logged_metric(device):
    class Measured(Theirs):
        def validation_step(self, batch, batch_idx):
            self.error.update(self(batch[0]).sigmoid(), batch[1])
            self.log("error", self.error)

    module = Measured()
    module.error = ot.metrics.ProperCalibrationError()
    (figures,) = trainer_on(device).validate(module, loader(), verbose=False)
    expected = ot.functional.proper_calibration_error(module.eval()(X).sigmoid(), Y)
    assert figures["error"] == pytest.approx(float(expected), abs=1e-6)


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


@pytest.mark.parametrize(
    "build",
    [
        lambda model: ot.OnlineOmnipredictor(model, groups=signs),
        lambda model: ot.OnlineOmnipredictor(model, hypotheses=hs.Finite(signs)),
        lambda model: ot.paper.OnlineMultiaccuracy(hypotheses=hs.Finite(signs)),
    ],
)
def test_streams(build, device):
    def run(on):
        live = build(base().to(on)).to(on)
        for x, y in zip(X[:60].to(on).split(20), Y[:60].to(on).split(20), strict=True):
            preds = live.sample(x)
            assert preds.device == on
            live.update(x, preds, y)
        return live(X[60:90].to(on))

    as_on_cpu(run, device)


def test_the_papers_algorithms(device):
    def run(on):
        paper, model, x, y = ot.paper, base().to(on), X[:200].to(on), Y[:200].to(on)
        found = [
            paper.boost(model, (x, y), epsilon=0.1)(x),
            paper.online_to_batch(model, (x, y), rounds=10)(x),
            paper.oracle_efficient(model, (x, y), rounds=3, rows_per_round=20)(x),
        ]
        calibrator = paper.ProperCalibrator().to(on)
        calibrator.update(y[:1] / 2, y[:1])
        learners = paper.MultiplicativeWeights(), paper.OnlineGradient(hs.Linear())
        one_sided = paper.MultiplicativeWeights(signed=False)
        for learner in (*learners, paper.Resampled(paper.Signed(one_sided), 5)):
            learner.update(x.tanh(), y - 0.5)
            found.append(learner(x.tanh()).float().to(on))
        found.append(hs.Stumps().minimize(x, y - 0.5)(x).float())
        found.append(
            x.new_full((200,), float(paper.rademacher_complexity(hs.Stumps(), x, draws=2)))
        )
        return torch.stack(found)

    as_on_cpu(run, device, 0.02)
