"""Time and peak memory of a fit under a Trainer on 100,000 and 1,000,000 rows of 100 features.

python -m benchmarks.scale
"""

import logging
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

SIZES = (100_000, 1_000_000)
FEATURES = 100
EPOCHS = 2  # fixed, so that both sizes make the same number of oracle calls


def peak_megabytes() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def measure(rows: int) -> dict[str, float]:
    # Imported here, since a child inherits its parent's peak memory.
    import lightning as L
    import torch
    from torch.nn.functional import binary_cross_entropy

    import omnitorch as ot
    from omnitorch._core import Ranks

    summed = [0]  # the bytes that ranks would exchange: before the first epoch, then in each

    def counting_sum(_: Ranks, tensor: torch.Tensor) -> torch.Tensor:
        summed[-1] += tensor.nbytes
        return tensor

    def table(count: int, seed: int) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
        generator = torch.Generator().manual_seed(seed)
        x = torch.randn(count, FEATURES, generator=generator)
        truth = (model(x) + x[:, 1].abs() - 1 + x[:, 2] * x[:, 3]).sigmoid()
        return x, torch.bernoulli(truth, generator=generator), truth

    def model(x: torch.Tensor) -> torch.Tensor:
        return x[:, :20].sum(1) / 4

    logging.disable(logging.INFO)
    warnings.simplefilter("ignore", FutureWarning)
    module = ot.OmniModule(model)
    counter = L.pytorch.callbacks.LambdaCallback(on_train_epoch_start=lambda *_: summed.append(0))
    trainer = L.Trainer(max_epochs=EPOCHS, callbacks=[counter], accelerator="cpu", barebones=True)
    idle = peak_megabytes()
    x, y, _ = table(rows, seed=0)
    start = time.perf_counter()
    with mock.patch.object(Ranks, "sum", counting_sum):
        trainer.fit(module, datamodule=ot.OmniDataModule((x, y)))
    seconds, peak = time.perf_counter() - start, peak_megabytes()
    gradients = sum(parameter.nbytes for parameter in module.parameters())
    print(f"{rows:,} rows took {seconds:.1f} s and {peak:.0f} MB", file=sys.stderr, flush=True)
    x, y, truth = table(100_000, seed=1)
    return {
        "seconds": seconds,
        "peak MB": peak,
        "MB above the imports": peak - idle,
        "KB of sums before the first epoch": summed[0] / 1024,
        "KB of sums in an epoch, at most": max(summed[1:]) / 1024,
        "KB of gradients in an epoch": gradients * trainer.global_step / EPOCHS / 1024,
        "base log-loss": float(binary_cross_entropy(model(x).sigmoid(), y)),
        "fitted log-loss": float(binary_cross_entropy(module.predictor(x), y)),
        "true log-loss": float(binary_cross_entropy(truth, y)),
    }


def main() -> None:
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool:
        small, large = pool.map(measure, SIZES)
    print(f"| | {SIZES[0]:,} rows | {SIZES[1]:,} rows | ratio |\n|---|--:|--:|--:|")
    for name in small:
        digits = 4 if "log-loss" in name else 1 if name == "seconds" else 0
        cells = [f"{result[name]:.{digits}f}" for result in (small, large)]
        ratio = "" if "log-loss" in name else f"{large[name] / small[name]:.1f}"
        print(f"| {name} | {' | '.join(cells)} | {ratio} |")


if __name__ == "__main__":
    main()
