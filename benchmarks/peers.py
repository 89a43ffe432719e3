"""Compare the post-processors on held-out rows: python -m benchmarks.peers [--tables FOLDER]."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch
from tqdm import tqdm

from benchmarks import summary
from benchmarks.cases import Case, cases, figures, tables
from benchmarks.methods import COST_RATIOS, METHODS, costs, specialists


def measure(case: Case, seed: int, methods: list[str]) -> Iterator[dict[str, object]]:
    best = specialists(case, seed)
    for name in methods:
        started = time.perf_counter()
        predict = METHODS[name](case, seed)
        fitted = time.perf_counter()
        preds = torch.as_tensor(predict(case.test))
        yield {
            "seed": seed,
            "table": case.table,
            "base": case.base,
            "method": name,
            "fit_seconds": fitted - started,
            "predict_seconds": time.perf_counter() - fitted,
            "test_rows": len(preds),
            **figures(preds, case.test),
            "excess_cost": float((costs(preds > COST_RATIOS[:, None], case.test.y) - best).max()),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, help="CSV tables whose outcome is the column y")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    parser.add_argument("--out", type=Path, default=Path("runs/peers"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    jobs = [(path, seed) for seed in arguments.seeds for path in tables(arguments.tables)]
    records = []
    for path, seed in tqdm(jobs, unit="table"):
        for case in cases(path, seed):
            records += measure(case, seed, arguments.methods)
        pd.DataFrame(records).to_csv(arguments.out / "results.csv", index=False)
    results = pd.DataFrame(records)
    print(summary.report(results))
    if {summary.OURS, summary.PEER, summary.ISOTONIC} <= set(arguments.methods):
        summary.plot(results).savefig(arguments.out / "peers.png", dpi=130)


if __name__ == "__main__":
    main()
