"""A killed and resumed run equals an unbroken one, and checkpoints are plain data."""

import json
from functools import cache
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import omnitorch as ot

from .cases import (
    STEPS,
    TEST_X,
    TEST_Y,
    Crash,
    Theirs,
    X,
    Y,
    base,
    fitted,
    loader,
    log_loss,
    omni,
    small,
    trainer,
)

SAVED = Path(__file__).parent / "saved"
PROBES = [[0.5, 1.0, 1.0], [0.5, 1.0, -1.0], [-2.0, 0.0, 0.3]]


@cache
def unbroken():
    return fitted(max_epochs=3).predictor(TEST_X)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path, module = tmp_path_factory.mktemp("saved") / "omni.ckpt", fitted(max_epochs=1)
    module.trainer.save_checkpoint(path)
    return path, module.predictor


@pytest.mark.parametrize(
    "saving",
    [
        {},
        {"save_on_train_epoch_end": False},
        {"every_n_train_steps": STEPS},
        {"every_n_train_steps": 5},
        {"every_n_train_steps": STEPS + 5},
    ],
    ids=["epoch end", "validation end", "last batch", "mid-epoch", "second mid-epoch"],
)
def test_a_resumed_run_equals_an_unbroken_one(saving):
    saver = ModelCheckpoint(**saving)
    crash = Crash(7 if saving.get("every_n_train_steps") == 5 else STEPS + 7)
    with pytest.raises(InterruptedError):
        fitted(None, saver, crash, max_epochs=3)
    torch.load(saver.best_model_path, weights_only=True)
    resumed = fitted(ckpt_path=saver.best_model_path, max_epochs=3)
    assert resumed.trainer.global_step == 3 * STEPS
    assert torch.equal(resumed.predictor(TEST_X), unbroken())


def test_a_run_stopped_by_max_steps_resumes_within_its_epoch():
    saver = ModelCheckpoint()
    fitted(None, saver, max_steps=STEPS + 5, max_epochs=-1)
    resumed = fitted(ckpt_path=saver.best_model_path, max_steps=3 * STEPS, max_epochs=-1)
    assert torch.equal(resumed.predictor(TEST_X), unbroken())


def test_the_predictor_comes_from_a_checkpoint_without_the_data(saved):
    path, predictor = saved
    loaded = ot.OmniModule.load_from_checkpoint(path, model=base(), weights_only=True)
    assert torch.equal(loaded.predictor(X), predictor(X))
    (figures,) = trainer().test(omni(), loader(TEST_X, TEST_Y, 2000), ckpt_path=path, verbose=False)
    assert figures["test_log_loss"] == pytest.approx(log_loss(predictor))
    assert torch.equal(trainer().predict(omni(), loader(X, Y, 601), ckpt_path=path)[0], loaded(X))
    assert torch.equal(fitted(ckpt_path=path, max_epochs=1).predictor(X), predictor(X))
    loaded.predictor.save("omni.safetensors")
    assert torch.equal(ot.load("omni.safetensors", model=base())(X), predictor(X))


def test_a_weights_only_checkpoint_keeps_the_output_and_the_layer():
    model = Theirs().net.append(torch.nn.Sigmoid())
    saver = ModelCheckpoint(save_weights_only=True)
    module = ot.OmniModule(model, output="probs", features="0", hypotheses=small())
    fitted(module, saver, max_epochs=1)
    loaded = ot.OmniModule.load_from_checkpoint(saver.best_model_path, model=model)
    assert torch.equal(loaded.predictor(X), module.predictor(X))


def test_a_checkpoint_that_does_not_fit_is_refused(saved):
    path, _ = saved
    with pytest.raises(ValueError, match="different base model"):
        ot.OmniModule.load_from_checkpoint(path, model=base(slope=1.0))
    with pytest.raises(ValueError, match="pass it as model="):
        ot.OmniModule.load_from_checkpoint(path)
    with pytest.raises(ValueError, match="its rows or their order"):
        fitted(data=(X.flip(0), Y.flip(0)), ckpt_path=path)
    with pytest.raises(ValueError, match="its seed"):
        fitted(omni(seed=1), ckpt_path=path)
    with pytest.raises(ValueError, match="other hypotheses"):
        fitted(omni(hypotheses=ot.hypotheses.MLP(width=3)), ckpt_path=path)

    state = torch.load(path, weights_only=True)
    module = ot.OmniModule.load_from_checkpoint(path, model=base())
    kept = module.predictor
    state["state_dict"]["_extra_state"]["format_version"] += 1
    with pytest.raises(ValueError, match="needs a newer omnitorch"):
        module.load_state_dict(state["state_dict"])
    with pytest.raises(ValueError, match="did not write it"):
        module.load_state_dict(Theirs().state_dict())
    assert module.predictor is kept


def assert_as_saved(predictor, name):
    expected = json.loads((SAVED / "predictions.json").read_text())[name]
    assert predictor(torch.tensor(PROBES)).tolist() == pytest.approx(expected, abs=1e-5)


def test_a_modules_checkpoint_of_version_1_still_loads():
    module = ot.OmniModule.load_from_checkpoint(SAVED / "module-1.ckpt", model=base())
    assert_as_saved(module.predictor, "module")
    resumed = fitted(ckpt_path=SAVED / "module-1.ckpt")
    assert resumed.trainer.global_step == 2 * STEPS
    assert log_loss(resumed.predictor) < 0.5


def test_a_callbacks_checkpoint_of_version_1_still_loads():
    callback, path = ot.APCALCallback(data=(X, Y), hypotheses=small()), SAVED / "callback-1.ckpt"
    trainer(callback).validate(Theirs(), loader(), ckpt_path=path, verbose=False)
    assert_as_saved(callback.predictor, "callback")
    trainer(callback).fit(Theirs(), loader(TEST_X[:200], TEST_Y[:200]), ckpt_path=path)
    assert callback.state_dict()["game"]["epochs"] == 2
