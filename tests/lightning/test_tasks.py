"""Several classes and labels under a Trainer: figures, checkpoints, the callback and two ranks."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.functional import binary_cross_entropy, cross_entropy, nll_loss, one_hot
from torch.utils.data import DataLoader

import omnitorch as ot
from omnitorch._core import Ranks
from omnitorch._predictor import ModelAdapter, read_rows
from tests.problems import ANIMALS, animals, tilted
from tests.ranks import on_two_ranks

from .cases import Theirs, fitted, small, trainer

X, Y, LABELS = animals(600)
TEST_X, TEST_Y, TEST_LABELS = animals(500, seed=1)
NAMES, TEST_NAMES = np.array(ANIMALS)[Y], np.array(ANIMALS)[TEST_Y]
TARGETS = {"multiclass": NAMES, "multilabel": pd.DataFrame(LABELS.numpy(), columns=ANIMALS)}
COSTS = torch.cat([1 - torch.eye(3), torch.full((1, 3), 0.3)])
LOSSES = {"multiclass": ot.losses.CostTable(COSTS), "multilabel": ot.losses.CostSensitive(1, 3)}
DDP = {"strategy": "ddp", "devices": 2}


def omni(task="multiclass", **options):
    options = {"classes": ANIMALS, "hypotheses": small(), **options}
    return ot.OmniModule(tilted(), task=task, **options)


def rows_of(x, target):
    return DataLoader(list(zip(x, target, strict=True)), batch_size=200)


def group(x):
    return x[:, 2:] > 0


@pytest.mark.parametrize("task", TARGETS)
def test_a_trainer_gives_the_predictor_of_fit_also_after_a_resume(task, tmp_path):
    data = X, TARGETS[task]
    alone = ot.fit(tilted(), data, task=task, classes=ANIMALS, hypotheses=small(), max_epochs=2)
    assert torch.equal(fitted(omni(task), data=data).predictor(TEST_X), alone(TEST_X))
    first = fitted(omni(task), data=data, max_epochs=1)
    first.trainer.save_checkpoint(path := tmp_path / "first.ckpt")
    resumed = fitted(omni(task), data=data, ckpt_path=path)
    assert torch.equal(resumed.predictor(TEST_X), alone(TEST_X))
    loaded = ot.OmniModule.load_from_checkpoint(path, model=tilted()).predictor
    assert (loaded.task, loaded.classes) == (task, ANIMALS)
    assert torch.equal(loaded(TEST_X), first.predictor(TEST_X))
    with pytest.raises(ValueError, match="its classes are 'owl', 'cat', 'emu', not 'emu'"):
        fitted(omni(task, classes=ANIMALS[::-1]), data=data, ckpt_path=path)
    with pytest.raises(ValueError, match=f'its task is "{task}", not "binary"'):
        fitted(ot.OmniModule(tilted(), scores=X[:, 0]), data=(X, Y > 0), ckpt_path=path)


def test_the_figures_of_classes_equal_their_definitions():
    each_row = ot.losses.CostTable(COSTS.expand(600, 4, 3))
    module = omni(losses=[ot.losses.CostTable(COSTS), each_row], groups=group)
    fitted(module, data=(X, NAMES), max_epochs=1)
    preds, hot = module.predictor(TEST_X), one_hot(TEST_Y)
    promised, actions = (preds @ COSTS.T).min(1)
    base_actions = (tilted()(TEST_X).softmax(1) @ COSTS.T).argmin(1)
    tests = torch.cat([torch.ones(500, 1), group(TEST_X)], dim=1)
    proper, threshold = (
        ot.functional.proper_calibration_error,
        ot.functional.threshold_calibration_error,
    )
    expected = {
        "log_loss": nll_loss(preds.log(), TEST_Y),
        "calibration_error": max(map(proper, preds.T, hot.T)),
        "threshold_calibration_error": max(map(threshold, preds.T, hot.T)),
        "top_label_calibration_error": proper(preds.amax(1), preds.argmax(1) == TEST_Y),
        "multiaccuracy_error": (tests.T @ (hot - preds)).abs().max() / 500,
        "decision_oi_error": (COSTS[actions, TEST_Y] - promised).mean().abs(),
        "regret": (COSTS[actions, TEST_Y] - COSTS[base_actions, TEST_Y]).mean(),
    }
    expected = {f"test_{name}": float(value) for name, value in expected.items()}
    assert expected["test_regret"] < -0.02
    for data in (rows_of(TEST_X, TEST_NAMES.tolist()), ot.OmniDataModule((TEST_X, TEST_NAMES))):
        assert trainer().test(module, data, verbose=False) == [pytest.approx(expected, abs=1e-5)]
    for data in (rows_of(TEST_X, TEST_NAMES.tolist()), DataLoader(TEST_X, 200)):
        assert torch.allclose(torch.cat(trainer().predict(module, data)), preds, atol=1e-6)


def test_before_a_fit_the_figures_are_the_base_models():
    module = omni("multilabel", losses=ot.losses.CostSensitive(1, 3))
    preds = tilted()(TEST_X).sigmoid()
    (found,) = trainer().validate(module, rows_of(TEST_X, TEST_LABELS), verbose=False)
    assert found["val_log_loss"] == pytest.approx(float(binary_cross_entropy(preds, TEST_LABELS)))
    assert found["val_regret"] == 0 < found["val_decision_oi_error"]
    assert torch.allclose(torch.cat(trainer().predict(module, rows_of(TEST_X, TEST_LABELS))), preds)
    (found,) = trainer().validate(omni(classes=None), rows_of(TEST_X, TEST_Y), verbose=False)
    assert found["val_log_loss"] == pytest.approx(float(cross_entropy(tilted()(TEST_X), TEST_Y)))
    with pytest.raises(ValueError, match="before a fit, the target's names have no order"):
        trainer().validate(omni(classes=None), rows_of(TEST_X, TEST_NAMES.tolist()))


class TheirClassifier(Theirs):
    def __init__(self):
        super().__init__()
        self.net = tilted().requires_grad_()

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, batch_idx):
        return cross_entropy(self(batch[0]), batch[1])

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return batch[0].clone(), batch[1]


def test_the_callback_corrects_a_classifier_of_named_classes(tmp_path):
    def run(epochs, ckpt_path=None):
        options = {"task": "multiclass", "classes": ANIMALS, "hypotheses": small()}
        callback, theirs = ot.APCALCallback((X, NAMES), **options), TheirClassifier()
        own = trainer(callback, max_epochs=epochs)
        own.fit(theirs, rows_of(*animals(400, seed=2)[:2]), ckpt_path=ckpt_path)
        own.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return callback.predictor, theirs

    predictor, theirs = run(2)
    assert predictor.classes == ANIMALS
    assert nll_loss(predictor(TEST_X).log(), TEST_Y) < cross_entropy(theirs(TEST_X), TEST_Y) - 0.1
    run(1)
    assert torch.equal(run(2, tmp_path / "1.ckpt")[0](TEST_X), predictor(TEST_X))
    with pytest.raises(TypeError, match="only with data="):
        ot.APCALCallback(task="multiclass")


def shard(rank):
    """The second rank lacks a class, and meets the others in another order."""
    order = Y.argsort(stable=True)
    return order[:350] if rank == 0 else order[350:].flip(0)


def work(rank, folder):
    own, found = shard(rank), {}
    labels = TARGETS["multilabel"].iloc[own.numpy(), :: 1 - 2 * rank]
    shards = {"names": NAMES[own], "numbers": Y[own], "labels": labels}
    for name, target in shards.items():
        adapter = ModelAdapter(task="multilabel" if name == "labels" else "multiclass")
        rows = read_rows(adapter, (X[own], target), ranks=Ranks(rank, 2))
        found[name] = adapter.classes, rows.target
    for task, data in (("multiclass", (X, NAMES)), ("multilabel", (X[own], labels))):
        loss = LOSSES[task]
        module = fitted(omni(task, losses=loss), data=data, **DDP)
        test = rows_of(TEST_X[:99], (TEST_Y if task == "multiclass" else TEST_LABELS)[:99])
        fitted(omni(task, losses=loss), data=data, max_epochs=1, **DDP).trainer.save_checkpoint(
            folder / task
        )
        resumed = fitted(omni(task, losses=loss), data=data, ckpt_path=folder / task, **DDP)
        assert torch.equal(resumed.predictor(TEST_X), module.predictor(TEST_X))
        found[task] = module.predictor(TEST_X), trainer(**DDP).test(module, test, verbose=False)[0]
    default = ot.OmniModule(task="multiclass")
    found["default"] = fitted(default, data=(X[own], NAMES[own]), **DDP).predictor(TEST_X)
    return found


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_two_ranks(work, tmp_path_factory.mktemp("ranks"))


def test_ranks_agree_on_the_classes_whatever_each_has_seen(ranks):
    assert len(Y[shard(1)].unique()) < 3
    by_name = [ANIMALS.index(name) for name in sorted(ANIMALS)]
    for rank, found in enumerate(ranks):
        hot, labels = one_hot(Y)[shard(rank)].float(), LABELS[shard(rank)]
        assert found["names"][0] == found["labels"][0] == sorted(ANIMALS)
        assert found["numbers"][0] == [0, 1, 2]
        assert torch.equal(found["names"][1], hot[:, by_name])
        assert torch.equal(found["labels"][1], labels[:, by_name])
        assert torch.equal(found["numbers"][1], hot)
    assert torch.equal(ranks[0]["default"], ranks[1]["default"])
    alone = ot.fit(None, (X, NAMES), task="multiclass", max_epochs=2)(TEST_X)
    truth = torch.tensor([by_name.index(y) for y in TEST_Y])
    assert nll_loss(ranks[0]["default"].log(), truth) < nll_loss(alone.log(), truth) + 0.1


@pytest.mark.parametrize("task", TARGETS)
def test_ranks_end_with_one_predictor_and_its_figures(ranks, task):
    (preds, figures), (theirs, their_figures) = (rank[task] for rank in ranks)
    assert torch.equal(preds, theirs)
    assert figures == their_figures
    if task == "multiclass":
        target, log_loss = TEST_Y[:99], nll_loss(preds[:99].log(), TEST_Y[:99])
    else:
        target, log_loss = TEST_LABELS[:99], binary_cross_entropy(preds[:99], TEST_LABELS[:99])
    error = ot.functional.proper_calibration_error(preds[:99], target, task=task)
    assert figures["test_log_loss"] == pytest.approx(float(log_loss), abs=1e-5)
    assert figures["test_calibration_error"] == pytest.approx(float(error), abs=0.01)
    base = tilted()(TEST_X[:99])
    base = base.softmax(1) if task == "multiclass" else base.sigmoid()
    actions = LOSSES[task].best_response(base, task=task)
    regret = ot.functional.omniprediction_regret(
        preds[:99], target, actions, LOSSES[task], task=task
    )
    assert figures["test_regret"] == pytest.approx(float(regret), abs=1e-5)
