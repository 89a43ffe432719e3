"""Correct a ten-class image model on its embeddings. Needs the extra: pip install -e '.[examples]'.

The base model is DINOv2 with a linear head, trained on 100 images to read digits. They are the UCI
optical digits (Alpaydin and Kaynak, CC BY 4.0), which scikit-learn ships.
"""

import torch
from sklearn.datasets import load_digits
from torch import nn
from transformers import AutoModel

import omnitorch as ot


class DigitReader(nn.Module):
    def __init__(self):
        super().__init__()
        self.backbone = AutoModel.from_pretrained("facebook/dinov2-small")
        self.embedding = nn.LayerNorm(384, elementwise_affine=False)
        self.head = nn.Linear(384, 10)

    def embed(self, images):
        pixels = nn.functional.interpolate(images.expand(-1, 3, -1, -1), 56, mode="bilinear")
        return self.embedding(self.backbone(pixels / 4 - 2).pooler_output)

    def forward(self, images):
        return self.head(self.embed(images))


torch.manual_seed(0)
digits = load_digits()
images, target = (
    torch.tensor(digits.images, dtype=torch.float32)[:, None],
    torch.tensor(digits.target),
)
train, held_out, test = torch.randperm(len(target)).tensor_split([100, 1200])

model = DigitReader().eval()
with torch.no_grad():
    embeddings = model.embed(images[train])
optimizer = torch.optim.Adam(model.head.parameters(), lr=0.01)
for _ in range(300):
    optimizer.zero_grad()
    nn.functional.cross_entropy(model.head(embeddings), target[train]).backward()
    optimizer.step()

# Eleven actions: a misread digit costs 1, and handing the image to a person costs 0.1.
costs = ot.losses.CostTable(torch.cat([1 - torch.eye(10), torch.full((1, 10), 0.1)]))
rows = images[held_out], target[held_out]
omni = ot.fit(model, rows, task="multiclass", features="embedding", losses=[costs])

with torch.no_grad():
    before = model(images[test]).softmax(1)
for name, preds in [("before", before), ("after", omni(images[test]))]:
    log_loss = nn.functional.nll_loss(preds.log(), target[test])
    accuracy = (preds.argmax(1) == target[test]).float().mean()
    cost = costs(costs.best_response(preds, task="multiclass"), target[test], task="multiclass")
    print(f"{name}: log-loss {log_loss:.3f}, accuracy {accuracy:.3f}, cost {cost.mean():.4f}")
