"""The default, a network and trees, on a frame with categories, gaps and ids."""

import json
import shutil
from functools import cache

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import omnitorch as ot
from omnitorch._oracles import NeuralOracle

from .cases import SHOPS, SHOPS_Y, Crash, base, fitted, log_loss
from .test_checkpoints import PROBES, SAVED

STEPS = ot.hypotheses.MLP().steps
OPTIONS = {"groups": ["kind"], "ids": "person"}


@cache
def plain(max_epochs=12):
    return ot.fit(None, (SHOPS, SHOPS_Y), max_epochs=max_epochs, **OPTIONS)


def under_a_trainer(*callbacks, **options):
    return fitted(ot.OmniModule(**OPTIONS), *callbacks, data=(SHOPS, SHOPS_Y), **options).predictor


@pytest.mark.parametrize("max_epochs", [1, 5])
def test_a_trainer_gives_the_predictor_of_fit_and_rests_a_spent_network(max_epochs, monkeypatch):
    expected, steps, loss = plain(max_epochs), [], NeuralOracle.loss
    monkeypatch.setattr(NeuralOracle, "loss", lambda *given: steps.append(1) or loss(*given))
    omni = under_a_trainer(max_epochs=max_epochs)
    assert torch.equal(omni(SHOPS), expected(SHOPS)) and omni.summary == expected.summary
    assert all(gain > 0 for name, gain in omni.summary["added"].items() if name != "rescaling")
    assert len(steps) == STEPS * omni.summary["epochs"] < 5 * STEPS


@pytest.mark.parametrize("step", [30, STEPS, STEPS + 30])
def test_a_resumed_run_equals_an_unbroken_one(step):
    saver = ModelCheckpoint(every_n_train_steps=step)
    with pytest.raises(InterruptedError):
        under_a_trainer(saver, Crash(step + 5), max_epochs=3)
    resumed = under_a_trainer(ckpt_path=saver.best_model_path, max_epochs=3)
    assert torch.equal(resumed(SHOPS), plain(3)(SHOPS))


@pytest.mark.parametrize("name", ["default-1", "default-2"])
def test_a_default_fit_of_each_version_loads_and_goes_on_with_both_classes(name):
    path = shutil.copy(SAVED / f"{name}.ckpt", "saved.ckpt")
    loaded = ot.OmniModule.load_from_checkpoint(path, model=base()).predictor
    expected = json.loads((SAVED / f"{name}.json").read_text())
    assert loaded(torch.tensor(PROBES)).tolist() == pytest.approx(expected, abs=1e-5)
    resumed = fitted(ot.OmniModule(base()), ckpt_path=path)
    learners = resumed.get_extra_state()["game"]["learners"]
    assert (learners["MLP"]["calls"], learners["Trees"]["calls"]) == (2, 1)
    assert log_loss(resumed.predictor) < log_loss(loaded) + 0.01
