"""Audit an image model on its embeddings. Needs the extra: pip install -e '.[examples]'.

The base model is DINOv2 with a linear head, trained on few rows to tell odd digits from even ones.
The images are the UCI optical digits (Alpaydin and Kaynak, CC BY 4.0), which scikit-learn ships.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from transformers import AutoModel

import omnitorch as ot


class OddDigit(nn.Module):
    def __init__(self):
        super().__init__()
        self.backbone = AutoModel.from_pretrained("facebook/dinov2-small")
        self.embedding = nn.LayerNorm(384, elementwise_affine=False)
        self.head = nn.Linear(384, 1)

    def embed(self, images):
        pixels = nn.functional.interpolate(images.expand(-1, 3, -1, -1), 56, mode="bilinear")
        return self.embedding(self.backbone(pixels / 4 - 2).pooler_output)

    def forward(self, images):
        return self.head(self.embed(images))


torch.manual_seed(0)
digits = load_digits()
images = torch.tensor(digits.images, dtype=torch.float32)[:, None]
odd = torch.tensor(digits.target % 2, dtype=torch.float32)
train, held_out, test = torch.randperm(len(odd)).tensor_split([100, 1200])

model = OddDigit().eval()
with torch.no_grad():
    embeddings = model.embed(images[train])
optimizer = torch.optim.Adam(model.head.parameters(), lr=0.01)
for _ in range(300):
    optimizer.zero_grad()
    logits = model.head(embeddings)[:, 0]
    nn.functional.binary_cross_entropy_with_logits(logits, odd[train]).backward()
    optimizer.step()

omni = ot.fit(model, (images[held_out], odd[held_out]), features="embedding")

with torch.no_grad():
    before = model(images[test])[:, 0].sigmoid()
for name, preds in [("before", before), ("after", omni(images[test]))]:
    log_loss = nn.functional.binary_cross_entropy(preds.clamp(1e-4, 1 - 1e-4), odd[test])
    calibration = ot.functional.proper_calibration_error(preds, odd[test])
    print(f"{name}: log-loss {log_loss:.3f}, proper calibration error {calibration:.3f}")
