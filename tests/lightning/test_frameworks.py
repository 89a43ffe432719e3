"""The callback among what else a Lightning project has: twins, late layers, averages, old names."""

import subprocess
import sys

import lightning as L
import pytest
import pytorch_lightning as pl
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

import omnitorch as ot

from .cases import FIGURES, TEST_X, Theirs, X, Y, base, fitted, loader, table, trainer
from .test_checkpoints import SAVED, assert_as_saved

TRAIN = loader(*table(200, seed=2), 50)
AVERAGING = getattr(L.pytorch.callbacks, "WeightAveraging", None)


def beside(data=(X, Y), **options):
    return ot.APCALCallback(data, **{"hypotheses": ot.hypotheses.Stumps(), **options})


def with_weights_of(path):
    module = Theirs()
    module.load_state_dict(torch.load(path, weights_only=True)["state_dict"])
    return module


def test_each_of_several_callbacks_has_its_own_state_and_keys():
    def three():
        return [beside(), beside((X[:300], Y[:300])), beside((X[300:], Y[300:]), name="rest")]

    callbacks, module = three(), Theirs()
    run = trainer(*callbacks, max_epochs=1)
    run.fit(module, TRAIN)
    run.save_checkpoint("all.ckpt")
    assert set(run.callback_metrics) == {k + end for k in FIGURES for end in ("", "_2", "_rest")}
    assert len({float(own.predictor(TEST_X).sum()) for own in callbacks}) == 3
    restored = three()
    trainer(*restored).validate(Theirs(), TRAIN, ckpt_path="all.ckpt", verbose=False)
    for callback, twin, name in zip(callbacks, restored, (None, "2", "rest"), strict=True):
        expected = callback.predictor(TEST_X)
        assert torch.equal(twin.predictor(TEST_X), expected)
        assert torch.equal(ot.load("all.ckpt", module, name=name)(TEST_X), expected)
    with pytest.raises(ValueError, match=r"no APCALCallback\[other\], only .*rest"):
        ot.load("all.ckpt", module, name="other")
    with pytest.raises(ValueError, match="two APCALCallbacks are called '2'"):
        trainer(beside(), beside(), beside(name="2")).fit(module, TRAIN)
    with pytest.raises(ValueError, match="name must be a word"):
        beside(name="a/b")


@pytest.mark.parametrize("hook", ["setup", "configure_model"])
def test_a_named_layer_may_be_built_late(hook):
    def build(self, stage=None):
        self.net = Theirs().net

    callback, module = beside(features="net.0"), type("Late", (Theirs,), {hook: build})()
    del module.net
    trainer(callback, max_epochs=1).fit(module, TRAIN)
    assert callback.predictor.viewer.settled.features == 4
    run = trainer(beside(features="nowhere"))
    with pytest.raises(ValueError, match="no submodule"):
        run.fit(Theirs(), TRAIN)
    assert run.global_step == 0


def test_a_checkpoint_by_steps_holds_its_weights_predictor_and_changes_nothing():
    def run(*others):
        L.seed_everything(0, verbose=False)
        trainer(callback := beside(), *others).fit(Theirs(), TRAIN)
        return callback.predictor(TEST_X)

    saver = ModelCheckpoint("saved", "{step}", every_n_train_steps=3, save_top_k=-1)
    assert torch.equal(run(saver), run())
    for step in (3, 6):
        path = f"saved/step={step}.ckpt"
        assert ot.load(path, with_weights_of(path))(X).shape == Y.shape
    with pytest.raises(ValueError, match="different base model"):
        ot.load("saved/step=3.ckpt", with_weights_of("saved/step=6.ckpt"))


@pytest.mark.skipif(AVERAGING is None, reason="this Lightning has no WeightAveraging")
@pytest.mark.parametrize("order", [1, -1])
def test_an_averaged_checkpoint_holds_the_averages_predictor(order):
    def run(*others):
        L.seed_everything(0, verbose=False)
        trainer(*[AVERAGING(), *others][::order]).fit(module := Theirs(), TRAIN)
        return module.state_dict()

    saver = ModelCheckpoint()
    torch.testing.assert_close(run(beside(), saver), run(), rtol=0, atol=0)
    path = saver.best_model_path
    module = with_weights_of(path)
    assert ot.load(path, module)(X).shape == Y.shape
    module.load_state_dict(torch.load(path, weights_only=True)["current_model_state"])
    with pytest.raises(ValueError, match="different base model"):
        ot.load(path, module)


def test_a_predictor_for_other_weights_is_not_restored_in_silence():
    checkpoint = torch.load(SAVED / "callback-1.ckpt", weights_only=True)
    checkpoint["state_dict"]["net.0.weight"] += 1
    torch.save(checkpoint, "edited.ckpt")
    with pytest.warns(UserWarning, match="fitted for other weights"):
        trainer(beside()).validate(Theirs(), TRAIN, ckpt_path="edited.ckpt", verbose=False)


def test_load_reads_released_checkpoints_and_refuses_others():
    assert_as_saved(ot.load(SAVED / "module-1.ckpt", base()), "module")
    path = SAVED / "callback-1.ckpt"
    assert_as_saved(ot.load(path, with_weights_of(path)), "callback")
    for content, cause in ({"state_dict": {}}, "no predictor"), (base(), "runs no code"):
        torch.save(content, "other.ckpt")
        with pytest.raises(ValueError, match=cause):
            ot.load("other.ckpt")


def test_a_module_inside_another_reloads_exactly():
    saved = torch.nn.ModuleDict({"omni": fitted(max_epochs=1)})
    fresh = torch.nn.ModuleDict({"omni": ot.OmniModule(base())})
    fresh.load_state_dict(saved.state_dict())
    assert torch.equal(fresh["omni"](TEST_X), saved["omni"](TEST_X))
    with pytest.raises(ValueError, match="different base model"):
        torch.nn.ModuleDict({"omni": ot.OmniModule(base(1.0))}).load_state_dict(saved.state_dict())


def data_module(library):
    class Data(library.LightningDataModule):
        def train_dataloader(self):
            return TRAIN

        def val_dataloader(self):
            return loader(X / 2, Y)

        def on_after_batch_transfer(self, batch, dataloader_idx):
            return 2 * batch[0], batch[1]

    return Data()


def test_pytorch_lightning_gives_what_lightning_gives():
    def run(library):
        class Net(library.LightningModule):
            forward, training_step = Theirs.forward, Theirs.training_step
            configure_optimizers = Theirs.configure_optimizers

        module, data = Net(), data_module(library)
        module.net, callback = Theirs(0.0).net, beside(data)
        options = {"max_epochs": 1, "accelerator": "cpu", "logger": False}
        library.Trainer(callbacks=[callback], **options).fit(module, datamodule=data)
        wrapped = fitted(data=data_module(library), max_epochs=1)
        assert "val_log_loss" in wrapped.trainer.callback_metrics
        return torch.cat([callback.predictor(TEST_X), wrapped(TEST_X)])

    assert torch.equal(run(pl), run(L))


def test_lightnings_messages_still_go_to_its_own_logger():
    code = (
        "import logging, lightning as L, omnitorch as ot; ot.OmniModule; "
        "logging.getLogger('lightning.pytorch').setLevel(logging.WARNING); L.Trainer(logger=False)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert "GPU available" not in done.stderr
