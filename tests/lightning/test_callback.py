"""APCALCallback beside a module that is still training."""

import random

import lightning as L
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.utils.data import DataLoader, Dataset

import omnitorch as ot

from .cases import FIGURES, TEST_X, Crash, Theirs, X, Y, loader, log_loss, small, table, trainer

TRAIN = table(200, seed=2)


def beside(data=(X, Y), **options):
    return ot.APCALCallback(data=data, **{"hypotheses": small(), **options})


def assert_matches_the_weights(callback, module):
    callback.predictor.save("omni.safetensors")
    loaded = ot.load("omni.safetensors", model=module)  # which refuses other weights
    assert torch.equal(loaded(TEST_X), callback.predictor(TEST_X))
    assert log_loss(loaded) < 0.5


class Noisy(Dataset):
    """Draws from every global generator."""

    def __init__(self, x, y):
        self.x, self.y = x, y

    def __len__(self):
        return len(self.y)

    def __getitem__(self, row):
        return self.x[row] + (random.random() + np.random.rand() + torch.rand(3)) / 99, self.y[row]


def test_training_is_bit_identical_with_and_without_it():
    def train(with_callback):
        L.seed_everything(0, verbose=False)
        module, shared = Theirs(), torch.Generator().manual_seed(0)
        held = DataLoader(Noisy(X, Y), 64, shuffle=True, generator=shared)
        callbacks = [beside(held)] if with_callback else []
        data = DataLoader(Noisy(*TRAIN), 50, shuffle=True, generator=shared)
        trainer(*callbacks, val_check_interval=0.5).fit(module, data, loader())
        draws = random.random(), np.random.rand(), float(torch.rand(()))
        return module, draws, [layer.training for layer in module.modules()]

    (alone, *expected), (module, *found) = train(False), train(True)
    torch.testing.assert_close(module.state_dict(), alone.state_dict(), rtol=0, atol=0)
    assert found == expected
    assert set(module.trainer.callback_metrics) == FIGURES | {"their_loss"}


class LastWord(L.Callback):
    def on_train_end(self, trainer, module):
        module.net[-1].weight.data.neg_()


@pytest.mark.parametrize(
    ("others", "options"),
    [
        ((), {}),
        ((), {"max_steps": 3}),
        ((), {"fast_dev_run": True}),
        ((LastWord(),), {"max_epochs": 1, "accumulate_grad_batches": 3}),
        ((), {"precision": "bf16-mixed", "max_epochs": 1}),
        ((), {"precision": "bf16-true", "max_epochs": 1}),
        ((), {"precision": "64-true", "max_epochs": 1}),
    ],
)
def test_the_predictor_matches_the_final_weights(others, options):
    module, callback = Theirs(), beside(iter(loader()), features="net.0")
    run = trainer(callback, *others, **options)
    run.validate(module, loader(), verbose=False)
    run.fit(module, loader(*TRAIN, 100))
    assert_matches_the_weights(callback, module)
    predictor = callback.predictor
    run.validate(module, loader(), verbose=False)
    assert callback.predictor is predictor


@pytest.mark.parametrize("schedule", [{"check_val_every_n_epoch": 2}, {"val_check_interval": 0.5}])
def test_monitors_save_a_predictor_for_the_weights_beside_it(schedule):
    saver = ModelCheckpoint(monitor="heldout_log_loss", save_top_k=-1)
    stopper = EarlyStopping("heldout_log_loss", min_delta=1.0, patience=1)
    run = trainer(beside(), saver, stopper, max_epochs=9, **schedule)
    run.fit(Theirs(), loader(*TRAIN, 50), loader())
    assert len(saver.best_k_models) == 2
    for path, monitored in saver.best_k_models.items():
        figures = torch.load(path, weights_only=True)["callbacks"]["APCALCallback"]["figures"]
        assert float(monitored) == pytest.approx(figures["heldout_log_loss"])
        module, callback = Theirs(), beside()
        trainer(callback).validate(module, loader(), ckpt_path=path, verbose=False)
        callback.predictor.save("omni.safetensors")
        ot.load("omni.safetensors", model=module)


class Steady(Theirs):
    """Trains the same on any resume: it has no dropout, and every batch is the same."""

    def __init__(self):
        super().__init__(dropout=0.0)


@pytest.mark.parametrize("saving", [{}, {"every_n_train_steps": 2}, {"every_n_train_steps": 3}])
def test_a_resumed_run_equals_an_unbroken_one(saving):
    data, saver = loader(*(torch.cat([part] * 2) for part in TRAIN), 200), ModelCheckpoint(**saving)
    unbroken, resumed = beside(), beside()
    trainer(unbroken, max_epochs=3).fit(Steady(), data)
    with pytest.raises(InterruptedError):
        trainer(beside(), saver, Crash(3), max_epochs=3).fit(Steady(), data)
    trainer(resumed, max_epochs=3).fit(Steady(), data, ckpt_path=saver.best_model_path)
    assert torch.equal(resumed.predictor(TEST_X), unbroken.predictor(TEST_X))


def test_a_run_resumed_after_its_last_epoch_still_plays_the_closing_epochs():
    slow = {"hypotheses": ot.hypotheses.MLP(width=8, steps=10, learning_rate=0.08)}
    unbroken, resumed, saver = beside(**slow), beside(**slow), ModelCheckpoint()
    trainer(unbroken, saver, max_epochs=1).fit(Steady(), loader(*TRAIN))
    trainer(resumed, max_epochs=1).fit(Steady(), loader(*TRAIN), ckpt_path=saver.best_model_path)
    assert len(unbroken.predictor.head.terms[-1].atoms) > 1
    assert torch.equal(resumed.predictor(TEST_X), unbroken.predictor(TEST_X))


class TheirData(L.LightningDataModule):
    def train_dataloader(self):
        return loader(TRAIN[0] / 2, TRAIN[1])

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return (2 + self.trainer.training) * batch[0], batch[1]


class WithValidation(TheirData):
    def val_dataloader(self):
        return loader(X / 2, Y)


def test_a_datamodule_gives_its_validation_rows_through_its_hooks():
    module, data = Theirs(), WithValidation()
    callback = beside(data)
    trainer(callback, max_epochs=1).fit(module, datamodule=data)
    assert_matches_the_weights(callback, module)
    data = TheirData()
    with pytest.raises(ValueError, match="not trained on"):
        trainer(beside(data)).fit(module, datamodule=data)


def test_a_stream_in_a_new_order_starts_the_game_again():
    class Shuffling:
        generator_of_its_own = torch.Generator().manual_seed(0)

        def __iter__(self):
            order = torch.randperm(len(X), generator=self.generator_of_its_own)
            yield X[order], Y[order]

    module, callback = Theirs(), beside(Shuffling())
    with pytest.warns(UserWarning, match="starts again"):
        trainer(callback).fit(module, loader(*TRAIN))
    assert_matches_the_weights(callback, module)


def test_bad_rows_or_no_forward_are_refused_before_any_training():
    class Headless(Theirs):
        forward = L.LightningModule.forward

    run = trainer(beside((X, Y + 1)))
    with pytest.raises(ValueError, match="labels 0 and 1"):
        run.fit(Theirs(), loader())
    assert run.global_step == 0
    with pytest.raises(TypeError, match="no forward"):
        trainer(beside()).fit(Headless(), loader())
    with pytest.raises(RuntimeError, match="no predictor"):
        beside().predictor(X)
