"""Keep an omnipredictor beside a LightningModule of your own while it trains.

python examples/beside_training.py
"""

import lightning as L
import torch
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy, binary_cross_entropy_with_logits
from torch.utils.data import DataLoader, TensorDataset

import omnitorch as ot


class Classifier(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 1))

    def forward(self, x: Tensor) -> Tensor:
        return self.layers(x)[:, 0]

    def training_step(self, batch: list[Tensor], batch_idx: int) -> Tensor:
        x, y = batch
        # Up-weighting the rarer class is common, and it biases the probabilities.
        return binary_cross_entropy_with_logits(self(x), y, pos_weight=torch.tensor(5.0))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=0.01)


def main() -> None:
    torch.manual_seed(0)
    x = torch.randn(12_000, 4)
    y = torch.bernoulli((x[:, 0] + x[:, 1] * x[:, 2] - 2).sigmoid())
    train, held_out, (test_x, test_y) = zip(x.chunk(3), y.chunk(3), strict=True)

    classifier, callback = Classifier(), ot.APCALCallback(data=held_out)
    trainer = L.Trainer(
        max_epochs=3, callbacks=[callback], devices=1, logger=False, enable_checkpointing=False
    )
    trainer.fit(classifier, DataLoader(TensorDataset(*train), batch_size=128, shuffle=True))

    own = classifier(test_x).detach().sigmoid()
    for name, preds in (("classifier", own), ("omnipredictor", callback.predictor(test_x))):
        loss = binary_cross_entropy(preds, test_y)
        error = ot.functional.proper_calibration_error(preds, test_y)
        print(f"{name:<15}log-loss {loss:.4f}   proper calibration error {error:.4f}")


if __name__ == "__main__":
    main()
