"""A Trainer, and the command line that runs one, give what they give on the CPU."""

import copy
from functools import partialmethod

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.strategies import SingleDeviceStrategy

import omnitorch as ot
from omnitorch import hypotheses as hs
from omnitorch import losses as ls

from ..cli.conftest import loans, omnitorch
from ..lightning.cases import SHOPS, SHOPS_Y, Theirs, X, Y, base, loader, table, trainer
from ..problems import tilted
from .cases import (
    ANIMALS,
    CLASSES,
    COSTS,
    CPU,
    LABELS,
    NARROW,
    WIDE,
    as_on_cpu,
    close,
    parts_of,
    signs,
    tiny,
)

LATE = torch.cat([X[:, :2].double(), 1e9 + X[:, 2:].double()], dim=1)


class AnyDevice(CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer_on(device, *callbacks, **options):
    strategy = SingleDeviceStrategy(device, accelerator=AnyDevice())
    return trainer(*callbacks, **{"max_epochs": 1} | options, strategy=strategy, accelerator="auto")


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
