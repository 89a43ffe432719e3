"""Embeddings of growing width, against ridge logistic regression: python -m benchmarks.wide."""

import time
import warnings

import numpy as np
import torch
from sklearn.linear_model import LogisticRegressionCV
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.nn.functional import binary_cross_entropy

import omnitorch as ot

WIDTHS = (128, 256, 512, 1024, 2048, 4096)
ROWS, TEST_ROWS, FACTORS = 5000, 10_000, 64


def embedding(width: int, seed: int) -> tuple[Tensor, Tensor, Tensor]:
    """Noisy mixtures of hidden factors, the true logit, and a base model that sees a part of it."""
    generator = torch.Generator().manual_seed(seed)
    factors = torch.randn(ROWS + TEST_ROWS, FACTORS, generator=generator)
    missed = factors @ torch.randn(FACTORS, generator=generator) * 1.5 / FACTORS**0.5
    mixtures = factors @ torch.randn(FACTORS, width, generator=generator) / FACTORS**0.5
    x = mixtures + 0.3 * torch.randn(mixtures.shape, generator=generator)
    return x, 2 * factors[:, 0] + missed, 2 * factors[:, 0]


def measure(width: int, seed: int = 0) -> str:
    x, logits, scores = embedding(width, seed)
    y = torch.bernoulli(logits[:ROWS].sigmoid(), generator=torch.Generator().manual_seed(seed + 1))
    truth, columns = logits[ROWS:].sigmoid(), torch.cat([x, scores[:, None]], dim=1).numpy()
    started = time.perf_counter()
    omni = ot.fit(None, (x[:ROWS], y), scores=scores[:ROWS], seed=seed, progress=False)
    middle = time.perf_counter()
    ridge = LogisticRegressionCV(Cs=np.logspace(-4, 0, 9), cv=4, scoring="neg_log_loss")
    with threadpool_limits(1, "blas"):  # on two cores, more threads slow it several times over
        ridge.fit(columns[:ROWS], y.numpy())
    seconds = middle - started, time.perf_counter() - middle
    theirs = torch.tensor(ridge.predict_proba(columns[ROWS:])[:, 1]).float()
    losses = [
        binary_cross_entropy(p, truth) for p in (omni(x[ROWS:], scores[ROWS:]), theirs, truth)
    ]
    cells = [f"{width:,}", *(f"{loss:.4f}" for loss in losses), *(f"{own:.1f}" for own in seconds)]
    return f"| {' | '.join(cells)} |"


def main() -> None:
    warnings.filterwarnings("ignore", module="sklearn")
    measure(FACTORS)  # so that no time holds imports
    print("| width | omnitorch | ridge | the truth | our seconds | ridge's seconds |")
    print("|--:" * 6 + "|")
    for width in WIDTHS:
        print(measure(width), flush=True)


if __name__ == "__main__":
    main()
