"""How a fit grows with the number of classes or labels, and its harm to a true model.

python -m benchmarks.outputs [--text TABLE]
"""

import argparse
import multiprocessing
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy

import omnitorch as ot
from benchmarks.cases import Part
from benchmarks.scale import peak_megabytes


def seconds(x: Tensor, y: Tensor, scores: Tensor, task: ot.typing.Task = "binary") -> float:
    started = time.perf_counter()
    ot.fit(None, (x, y), scores=scores, task=task, progress=False)
    return time.perf_counter() - started


def labels(count: int = 28, rows: int = 10_000, width: int = 20) -> str:
    """Each label has a bend and an interaction that its base score misses."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(rows, width, generator=generator)
    scores = x @ torch.randn(width, count, generator=generator) / width**0.5 - 1.5
    bent, left, right = x[:, torch.randint(width, (3, count), generator=generator)].unbind(1)
    y = torch.bernoulli((scores + bent.abs() - 0.8 + left * right).sigmoid(), generator=generator)
    seconds(x, y[:, 0], scores[:, 0])  # so that no time holds imports
    one = statistics.mean(seconds(x, y[:, own], scores[:, own]) for own in range(count))
    together = seconds(x, y, scores, "multilabel")
    return f"{count} labels: {together:.1f} s, {together / one:.1f} times one label's {one:.2f} s"


def text_classes(path: Path, rows: int = 5000) -> str:
    from benchmarks.class_methods import one_output  # these need the peers and transformers
    from benchmarks.classes import cases_in

    fit = cases_in("text", path, seed=0)[0].fit
    part = Part(fit.raw[:rows], fit.x[:rows], fit.logits[:rows], fit.y[:rows])
    binaries = [one_output(part, own) for own in range(part.logits.shape[1])]
    apart = sum(seconds(own.x, own.y, own.logits) for own in binaries)
    together = seconds(part.x, part.y, part.logits, "multiclass")
    return f"{len(binaries)} classes: {together:.1f} s, {together / apart:.2f} of {apart:.0f} s"


def many_classes(count: int = 1000, rows: int = 25_000, width: int = 512) -> str:
    """Gaussian clusters, and a base model that has their centres only roughly right."""
    generator = torch.Generator().manual_seed(0)
    centers = 0.2 * torch.randn(count, width, generator=generator)
    y = torch.randint(count, (rows + 5000,), generator=generator)
    x = centers[y] + torch.randn(len(y), width, generator=generator)
    guessed = centers + 0.08 * torch.randn(count, width, generator=generator)
    scores = x @ guessed.T - guessed.square().sum(1) / 2
    started = time.perf_counter()
    omni = ot.fit(None, (x[:rows], y[:rows]), scores=scores[:rows], task="multiclass")
    taken, after = time.perf_counter() - started, omni(x[rows:], scores[rows:]).log()
    before, after = (cross_entropy(own, y[rows:]) for own in (scores[rows:], after))
    peak = peak_megabytes() / 1024
    return f"{count:,} classes: {taken:.0f} s, {peak:.1f} GB, log-loss {before:.3f} to {after:.3f}"


def harm(seed: int, count: int = 10, rows: int = 2000) -> float:
    """The expected log-loss that a fit adds to a model that is already the true probability."""
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows + 20_000, 10, generator=generator)
    scores = x @ (0.5 * torch.randn(10, count, generator=generator))
    y = torch.multinomial(scores[:rows].softmax(1), 1, generator=generator)[:, 0]
    options = {"task": "multiclass", "seed": seed, "progress": False}
    omni, truth = ot.fit(None, (x[:rows], y), scores=scores[:rows], **options), scores[rows:]
    after, before = (
        cross_entropy(own, truth.softmax(1)) for own in (omni(x[rows:], truth).log(), truth)
    )
    return float(after - before)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--text", type=Path, help="a CSV table with the columns text and y")
    arguments = parser.parse_args()
    # First, and in a process of its own, since a child inherits its parent's peak memory.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        print(pool.submit(many_classes).result(), flush=True)
    print(labels(), flush=True)
    added = [harm(seed) for seed in range(1000, 1030)]
    print(f"harm, 30 seeds: median {statistics.median(added):.4f}, worst {max(added):.4f}")
    if arguments.text:
        print(text_classes(arguments.text))


if __name__ == "__main__":
    main()
