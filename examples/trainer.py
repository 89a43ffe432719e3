"""Wrap a trained model under a Lightning Trainer, with early stopping and checkpoints.

python examples/trainer.py [--devices 2]

Under torchrun, add --nodes and, as --checkpoints, a folder that all nodes share.
"""

import argparse
import tempfile

import lightning as L
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import omnitorch as ot


def loader(rows: int) -> DataLoader:
    x = torch.randn(rows, 4)
    y = torch.bernoulli((x[:, 0] + 2 * x[:, 1] * x[:, 2]).sigmoid())
    return DataLoader(TensorDataset(x, y), batch_size=1024)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--devices", type=int, default=1, help="CPU processes to shard the rows on")
    parser.add_argument("--nodes", type=int, default=1, help="machines that torchrun starts it on")
    parser.add_argument("--checkpoints", help="a folder to keep them in")
    arguments = parser.parse_args()

    torch.manual_seed(0)
    held_out, test = loader(5000), loader(5000)
    model = nn.Linear(4, 1)  # stands for your model: overconfident, and blind to the product
    model.load_state_dict({"weight": torch.tensor([[2.0, 0, 0, 0]]), "bias": torch.zeros(1)})

    module = ot.OmniModule(model)
    with tempfile.TemporaryDirectory() as folder:
        best = ModelCheckpoint(arguments.checkpoints or folder, monitor="heldout_log_loss")
        trainer = L.Trainer(
            max_epochs=12,
            callbacks=[ot.APCALCallback(), EarlyStopping("heldout_log_loss", patience=1), best],
            accelerator="cpu",
            devices=arguments.devices,
            num_nodes=arguments.nodes,
            strategy="ddp" if arguments.nodes > 1 else "auto",
            logger=False,
        )
        (before,) = trainer.test(module, test, verbose=False)  # before a fit: the base model
        trainer.fit(module, datamodule=ot.OmniDataModule(held_out))
        (after,) = trainer.test(module, test, ckpt_path="best", verbose=False)

    mean = float(module.predictor(test.dataset[:][0]).mean())
    print(f"rank {trainer.global_rank} of {trainer.world_size}: mean prediction {mean:.6f}")
    if trainer.is_global_zero:
        for name in before:
            print(f"{name:<26}{before[name]:.4f} -> {after[name]:.4f}")
        costs = ot.losses.CostSensitive(false_positive=1, false_negative=5)
        print("decisions:", module.predictor.decide(torch.randn(8, 4), costs).tolist())


if __name__ == "__main__":
    main()
