"""OmniModule under the Trainer settings that users bring."""

import csv
import warnings
from functools import cache
from pathlib import Path

import lightning as L
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.utilities.model_helpers import is_overridden
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.utils.data import DataLoader

import omnitorch as ot

from .cases import (
    FIGURES,
    STEPS,
    TEST_X,
    TEST_Y,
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


@cache
def plain():
    return ot.fit(base(), (X, Y), hypotheses=small(), max_epochs=2)


def same(predictor, other=None):
    return torch.equal(predictor(TEST_X), (other or plain())(TEST_X))


def test_it_gives_the_predictor_of_fit_without_a_warning():
    module, state = omni(), torch.get_rng_state()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", ".*[GT]PU available")
        fitted(module, data=loader(batch_size=7, shuffle=True, drop_last=True))
    assert torch.equal(state, torch.get_rng_state())
    assert same(module.predictor)
    assert log_loss(plain()) < 0.5 < log_loss(lambda x: base()(x)[:, 0].sigmoid().detach())
    assert set(module.trainer.callback_metrics) == FIGURES


@pytest.mark.parametrize(
    "hypotheses",
    [
        ot.hypotheses.Stumps(),
        ot.hypotheses.Finite(lambda x: (x[:, 1:2] * x[:, 2:]).sign()),
        ot.hypotheses.Network(
            lambda d: nn.Sequential(nn.Linear(d, 8), nn.Dropout(0.1), nn.ReLU(), nn.Linear(8, 1)),
            steps=STEPS,
            learning_rate=0.1,
        ),
    ],
    ids=type,
)
def test_other_classes_and_options_give_the_predictor_of_fit(hypotheses):
    options = {"hypotheses": hypotheses, "groups": lambda x: x[:, :1] > 0, "seed": 3}
    options["weights"] = 1 + (X[:, 0] > 1)
    saver = ModelCheckpoint(monitor="heldout_log_loss")
    module = fitted(omni(**options), saver, max_epochs=1)
    assert same(module.predictor, ot.fit(base(), (X, Y), max_epochs=1, **options))
    del options["weights"]
    loaded = ot.OmniModule.load_from_checkpoint(saver.best_model_path, model=base(), **options)
    assert same(loaded.predictor, module.predictor)


def test_scores_stand_in_for_a_model():
    scores = base()(X).detach().sigmoid()
    module = ot.OmniModule(None, output="probs", hypotheses=small())
    data = ot.OmniDataModule(loader(shuffle=True), scores=scores)
    trainer().fit(module, datamodule=data)
    preds = torch.cat(trainer().predict(module, datamodule=data))
    assert torch.equal(preds, module.predictor(X, scores))
    assert torch.allclose(preds, plain()(X), atol=0.02)


def test_a_missing_callback_is_added_and_no_limit_stops_where_fit_does():
    module = omni()
    run = trainer(max_epochs=None)
    run.fit(module, datamodule=ot.OmniDataModule((X, Y)))
    assert run.current_epoch < 12
    assert same(module.predictor, ot.fit(base(), (X, Y), hypotheses=small()))


@pytest.mark.parametrize(
    ("attempt", "line"),
    [
        (lambda: trainer().fit(omni(), loader()), r"datamodule=ot\.OmniDataModule\(loader\)"),
        (
            lambda: trainer(ot.APCALCallback((X, Y))).fit(omni(), ot.OmniDataModule((X, Y))),
            "without data=",
        ),
        (lambda: trainer().fit(Theirs(), ot.OmniDataModule((X, Y))), r"APCALCallback\(data="),
        (lambda: trainer(ot.APCALCallback()).fit(Theirs(), loader()), r"APCALCallback\(data="),
        (lambda: ot.APCALCallback(hypotheses=small()), "only with data="),
        (lambda: omni().predictor, "before a fit"),
        (lambda: omni(output="odds"), "output must be"),
        (lambda: fitted(data=(X, Y * 0)), "single class"),
    ],
)
def test_a_mistake_gets_a_message_that_shows_the_way(attempt, line):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=line):
        attempt()


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
def test_the_precision_changes_neither_the_predictor_nor_the_base_model(precision):
    model = base()
    module = ot.OmniModule(lambda x: model(x), hypotheses=small())
    assert same(fitted(module, precision=precision).predictor)
    run = trainer(precision=precision)
    (figures,) = run.test(module, loader(TEST_X, TEST_Y, 1000), verbose=False)
    assert figures["test_log_loss"] == pytest.approx(log_loss(plain()), abs=2e-3)
    preds = torch.cat(run.predict(module, ot.OmniDataModule((X, Y))))
    assert torch.equal(preds, plain()(X))


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        ({"fast_dev_run": True}, 1),
        ({"limit_train_batches": 0.5, "limit_val_batches": 0.1}, STEPS),
        ({"accumulate_grad_batches": 5, "limit_val_batches": 0}, 6),
        ({"max_steps": STEPS - 2}, STEPS - 2),
        ({"gradient_clip_val": 1.0, "precision": "bf16-mixed"}, 2 * STEPS),
        ({"enable_progress_bar": True, "enable_model_summary": True}, 2 * STEPS),
    ],
)
def test_limits_and_accumulation(options, steps):
    module = fitted(**options)
    assert module.trainer.global_step == steps
    assert set(module.trainer.callback_metrics) == FIGURES
    assert log_loss(module.predictor) < (0.68 if steps < 10 else 0.58)


@pytest.mark.parametrize("options", [{"limit_train_batches": 0.3}, {"val_check_interval": 3}])
def test_an_exact_class_takes_the_same_limits(options):
    module = fitted(omni(hypotheses=ot.hypotheses.Stumps()), max_epochs=1, **options)
    assert set(module.trainer.callback_metrics) == FIGURES


@pytest.mark.parametrize(
    "schedule", [{}, {"check_val_every_n_epoch": 2}, {"val_check_interval": 0.5}]
)
def test_monitors_see_the_figure_of_the_predictor_that_they_save(schedule):
    saver = ModelCheckpoint(monitor="heldout_log_loss", save_top_k=-1)
    stopper = EarlyStopping("heldout_log_loss", min_delta=1.0, patience=1)
    module = fitted(None, saver, stopper, max_epochs=9, **schedule)
    assert module.trainer.current_epoch <= 4
    assert len(saver.best_k_models) >= 2
    for path, monitored in saver.best_k_models.items():
        state = torch.load(path, weights_only=True)
        assert (
            state["state_dict"]["_extra_state"]["game"]["epochs"] == state["global_step"] // STEPS
        )
        figures = state["state_dict"]["_extra_state"]["figures"]
        assert float(monitored) == pytest.approx(figures["heldout_log_loss"])


def test_loggers_get_each_epochs_figures_once():
    loggers = [CSVLogger("csv"), TensorBoardLogger("board")]
    module = fitted(logger=loggers, log_every_n_steps=STEPS)
    with Path(loggers[0].log_dir, "metrics.csv").open() as file:
        lines = list(csv.DictReader(file))
    events = EventAccumulator(loggers[1].log_dir).Reload()
    for name in FIGURES:
        written = [float(line[name]) for line in lines if line[name]]
        assert written == pytest.approx([event.value for event in events.Scalars(name)])
        assert written[1:] == [module.trainer.callback_metrics[name]]


def test_validate_test_and_predict_in_any_order_with_fit():
    module, run = omni(groups=lambda x: x[:, :1] > 0), trainer()
    held = loader(TEST_X, TEST_Y, 700)

    def check(preds):
        residuals = TEST_Y - preds
        expected = {
            "log_loss": log_loss(lambda _: preds),
            "calibration_error": float(ot.functional.proper_calibration_error(preds, TEST_Y)),
            "multiaccuracy_error": max(
                abs(float((residuals * test).mean())) for test in (1, TEST_X[:, 0] > 0)
            ),
        }
        for stage, method in (("val", run.validate), ("test", run.test)):
            (found,) = method(module, held, verbose=False)
            assert found == pytest.approx({f"{stage}_{k}": v for k, v in expected.items()}, 1e-3)
        for given in (held, DataLoader(TEST_X, 700), DataLoader([{"x": x} for x in TEST_X], 700)):
            assert torch.allclose(torch.cat(run.predict(module, given)), preds, atol=1e-5)

    check(base()(TEST_X)[:, 0].sigmoid().detach())
    run.fit(module, datamodule=ot.OmniDataModule((X, Y)))
    check(module.predictor(TEST_X))
    _, second = run.test(module, [loader(), held], verbose=False)
    assert second["test_log_loss/dataloader_idx_1"] == pytest.approx(log_loss(module.predictor))


def test_a_second_fit_goes_on_with_the_same_rows_and_starts_again_with_others():
    module = fitted(data=(TEST_X[:300], TEST_Y[:300]), max_epochs=1)
    first = fitted(module, max_epochs=1).predictor
    before = first(X)
    assert same(fitted(module, max_epochs=1).predictor)
    assert torch.equal(first(X), before)


class TheirData(L.LightningDataModule):
    def setup(self, stage):
        self.rows = (X / 2, Y)

    def train_dataloader(self):
        return loader(*self.rows, shuffle=True)

    def val_dataloader(self):
        return loader(TEST_X / 2, TEST_Y)

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return 2 * batch[0], batch[1]


def test_a_wrapped_datamodule_is_scored_once_and_the_model_is_left_alone():
    model, seen = Theirs().net, []
    before = {name: value.clone() for name, value in model.state_dict().items()}
    model.register_forward_hook(lambda _, inputs, output: seen.append(len(output)))
    module = fitted(ot.OmniModule(model, hypotheses=small()), data=TheirData())
    assert sum(seen) == len(X) + len(TEST_X)
    expected = pytest.approx(log_loss(module.predictor))
    assert float(module.trainer.callback_metrics["val_log_loss"]) == expected
    assert trainer().validate(module, ot.OmniDataModule(TheirData()))[0]["val_log_loss"] == expected
    assert same(module.predictor, ot.fit(model, (X, Y), hypotheses=small(), max_epochs=2))
    assert all(layer.training for layer in model.modules())
    assert all(p.grad is None and p.requires_grad for p in model.parameters())
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_fit_on_the_cpu_leaves_lightning_no_hook_to_warn_of():
    assert not is_overridden("transfer_batch_to_device", fitted(max_epochs=1))
