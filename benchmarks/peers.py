"""Compare the post-processors on held-out rows: python -m benchmarks.peers [--tables FOLDER]."""

import argparse
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import torch
from tqdm import tqdm

from benchmarks import summary
from benchmarks.cases import ADULT, Case, cases, figures, tables
from benchmarks.methods import COST_RATIOS, METHODS, ON_REQUEST, cost, specialist

_WARM_UP_ROWS = 2000


def measure(case: Case, seed: int, methods: list[str]) -> Iterator[dict[str, object]]:
    labels = {"seed": seed, "case": f"{case.table}, {case.base}"}
    for name in methods:
        if name == summary.SPECIALISTS:
            costs = {
                f"cost {v}": cost(specialist(case, seed, v), case.test, v) for v in COST_RATIOS
            }
            yield {**labels, "method": name, **costs}
            continue
        started = time.perf_counter()
        predict = METHODS[name](case.fit, seed)
        fitted = time.perf_counter()
        preds = torch.as_tensor(predict(case.test))
        yield {
            **labels,
            "method": name,
            "fit_seconds": fitted - started,
            "predict_seconds": time.perf_counter() - fitted,
            "test_rows": len(preds),
            **figures(preds, case.test),
            **{f"cost {v}": cost(preds.numpy() > v, case.test, v) for v in COST_RATIOS},
        }


def main() -> None:
    everything = [*METHODS, summary.SPECIALISTS]
    usual = [name for name in everything if name not in ON_REQUEST]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=Path, help="CSV tables whose outcome is the column y")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--methods", nargs="+", choices=everything, default=usual)
    parser.add_argument("--out", type=Path, default=Path("runs/peers"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    # So that no method's time holds its imports or its compilation.
    list(measure(next(cases(ADULT, 0, _WARM_UP_ROWS)), 0, arguments.methods))
    jobs = [(path, seed) for seed in arguments.seeds for path in tables(arguments.tables)]
    records = []
    for path, seed in tqdm(jobs, unit="table"):
        for case in cases(path, seed):
            records += measure(case, seed, arguments.methods)
        pd.DataFrame(records).to_csv(arguments.out / "results.csv", index=False)
    results = pd.DataFrame(records)
    print(summary.report(results))
    if {summary.OURS, summary.STACK} <= set(arguments.methods):
        summary.plot(results).savefig(arguments.out / "peers.png", dpi=130)
    if "base model" in arguments.methods:
        summary.plot_costs(results).savefig(arguments.out / "costs.png", dpi=120)


if __name__ == "__main__":
    main()
