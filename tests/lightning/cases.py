"""Small data, models and Trainers."""

import lightning as L
import numpy as np
import pandas as pd
import torch
from torch import nn
from torch.nn.functional import binary_cross_entropy, binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset

import omnitorch as ot

STEPS = 12
FIGURES = {"heldout_log_loss", "heldout_calibration_error", "heldout_multiaccuracy_error"}


def table(rows, seed=0):
    """The outcome depends on a product, which only the oracle's atoms can learn."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 3, generator=generator)
    truth = (x[:, 0] + 3 * x[:, 1] * x[:, 2]).sigmoid()
    return x, torch.bernoulli(truth, generator=generator)


X, Y = table(601)
TEST_X, TEST_Y = table(2000, seed=1)


def shops(rows):
    """Some people twice, a small category, a large one, and a number with gaps."""
    rng, (x, _) = np.random.default_rng(0), table(rows)
    kind, shop = rng.integers(3, size=rows), rng.integers(60, size=rows)
    columns = pd.DataFrame(x.numpy(), columns=["a", "b", "c"]).assign(
        kind=np.array(["u", "v", "w"])[kind], shop=pd.Categorical(shop), person=np.arange(rows) // 2
    )
    logits = (
        2 * x[:, 1] * x[:, 2]
        + 2 * (x[:, 0].abs() < 0.5) * torch.tensor(kind - 1)
        + torch.tensor(shop % 2)
        - 0.5
    )
    return columns.assign(a=columns.a.where(rng.random(rows) > 0.1)), rng.random(
        rows
    ) < logits.sigmoid().numpy()


SHOPS, SHOPS_Y = shops(3000)


def loader(x=X, y=Y, batch_size=100, **options):
    return DataLoader(TensorDataset(x, y), batch_size, **options)


def base(slope=2.0):
    model = nn.Linear(3, 1)
    model.load_state_dict({"weight": torch.tensor([[slope, 0, 0]]), "bias": torch.tensor([0.5])})
    return model


def small():
    return ot.hypotheses.MLP(width=8, steps=STEPS, learning_rate=0.1)


def omni(**options):
    return ot.OmniModule(base(), **{"hypotheses": small(), **options})


def trainer(*callbacks, **options):
    saves = any(isinstance(callback, L.pytorch.callbacks.Checkpoint) for callback in callbacks)
    defaults = {
        "max_epochs": 2,
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": saves,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return L.Trainer(callbacks=list(callbacks), **defaults | options)


def fitted(module=None, *callbacks, data=(X, Y), ckpt_path=None, **options):
    module = omni() if module is None else module
    run = trainer(ot.APCALCallback(), *callbacks, **options)
    run.fit(module, datamodule=ot.OmniDataModule(data), ckpt_path=ckpt_path)
    return module


def log_loss(predictor):
    return float(binary_cross_entropy(predictor(TEST_X), TEST_Y))


class Theirs(L.LightningModule):
    """A user's module, with all that a careless callback would disturb."""

    def __init__(self, dropout=0.2):
        super().__init__()
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            layers = nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(dropout), nn.Linear(4, 1)
        self.net = nn.Sequential(*layers)

    def forward(self, x):
        return self.net(x)[:, 0]

    def training_step(self, batch, batch_idx):
        return binary_cross_entropy_with_logits(self(batch[0]), batch[1])

    def validation_step(self, batch, batch_idx):
        self.log("their_loss", self.training_step(batch, batch_idx))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


class Crash(L.Callback):
    def __init__(self, step):
        self.step = step

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == self.step:
            raise InterruptedError
