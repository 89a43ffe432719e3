"""Latency, file size and the harm to a true model: python -m benchmarks.footprint."""

import statistics
import tempfile
import timeit
from pathlib import Path

import torch
from torch.nn.functional import binary_cross_entropy

import omnitorch as ot
from benchmarks.cases import ADULT, cases


def harm(rows: int, seed: int) -> float:
    """The expected log-loss that a fit adds to a model that is already the true probability."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows + 20_000, 10, generator=generator)
    slopes = 0.5 * torch.randn(10, generator=generator)
    truth = (x @ slopes).sigmoid()
    y = torch.bernoulli(truth[:rows], generator=generator)
    preds = ot.fit(lambda x: x @ slopes, (x[:rows], y), seed=seed, progress=False)(x[rows:])
    truth = truth[rows:]
    return float(binary_cross_entropy(preds, truth) - binary_cross_entropy(truth, truth))


def main() -> None:
    case = next(case for case in cases(ADULT, seed=0) if case.base == "mlp")
    omni = ot.fit(case.model, (case.fit.x, case.fit.y), progress=False)
    framed = ot.fit(None, (case.fit.raw, case.fit.y), scores=case.fit.logits, progress=False)
    x, row, score = case.test.x[:1], case.test.raw[:1], case.test.logits[:1]
    calls = {
        "base model": torch.no_grad()(lambda: case.model(x)),
        "tensor, with the base model": lambda: omni(x),
        "frame and score": lambda: framed(row, scores=score),
    }
    for name, call in calls.items():
        times = timeit.repeat(call, number=1, repeat=1000)
        print(f"one row, {name}: {1000 * statistics.median(times):.2f} ms")
    with tempfile.TemporaryDirectory() as folder:
        omni.save(Path(folder) / "omni.safetensors")
        print(f"file: {(Path(folder) / 'omni.safetensors').stat().st_size / 1000:.0f} kB")
    for rows in (300, 2000):
        added = [harm(rows, seed) for seed in range(1000, 1100)]
        print(
            f"{rows} rows, 100 seeds: median {statistics.median(added):.4f}, worst {max(added):.4f}"
        )


if __name__ == "__main__":
    main()
