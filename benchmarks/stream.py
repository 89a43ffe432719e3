"""A table in file order as a stream: quality, and rows per second beside river.

python -m benchmarks.stream flights.csv.gz [--groups carrier origin weekday] [--drop date month]
"""

import argparse
import time
from pathlib import Path

import pandas as pd
import torch

import omnitorch as ot
from benchmarks.cases import base_features, train_base


def run(live, x, y, batch: int, delay: int = 0):
    """Every draw, and the rows per second. Outcomes arrive ``delay`` batches late."""
    inputs, outcomes, preds = x.split(batch), y.split(batch), []
    started = time.perf_counter()
    for index, rows in enumerate(inputs):
        preds.append(live.sample(rows))
        if index >= delay:
            live.update(inputs[index - delay], preds[index - delay], outcomes[index - delay])
    return torch.cat(preds), len(y) / (time.perf_counter() - started)


def run_river(x, y, batch: int, sparse: bool = True):
    """River's logistic regression with its defaults. Making its inputs is not timed."""
    from river.linear_model import LogisticRegression

    model, preds = LogisticRegression(), []
    if batch == 1:
        rows = [{i: v for i, v in enumerate(row) if v or not sparse} for row in x.tolist()]
        pairs = list(zip(rows, y.bool().tolist(), strict=True))
        started = time.perf_counter()
        for row, outcome in pairs:
            preds.append(model.predict_proba_one(row)[True])
            model.learn_one(row, outcome)
    else:
        parts = zip(x.double().split(batch), y.bool().split(batch), strict=True)
        pairs = [(pd.DataFrame(rows.numpy()), pd.Series(own.numpy())) for rows, own in parts]
        started = time.perf_counter()
        for rows, outcomes in pairs:
            preds += model.predict_proba_many(rows)[True].tolist()
            model.learn_many(rows, outcomes)
    return torch.tensor(preds), len(y) / (time.perf_counter() - started)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", type=Path, help="a CSV file whose outcome is the column y")
    parser.add_argument("--groups", nargs="+", default=["carrier", "origin", "weekday"])
    parser.add_argument("--drop", nargs="*", default=["date", "month"])
    parser.add_argument("--rows", type=int, help="stream only this many rows")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)

    frame = pd.read_csv(options.table).drop(columns=options.drop)
    y = torch.tensor(frame.pop("y").to_numpy(), dtype=torch.float32)
    first = int(0.3 * len(y))
    # The groups' indicators come first among the base features, and the constant before them.
    indicators = base_features(frame[options.groups].astype(str), first)
    others = base_features(frame.drop(columns=options.groups), first)
    x = torch.cat([torch.ones(len(y), 1), indicators, others], dim=1)
    model = train_base("linear", x[:first], y[:first], options.seed)
    x, y = x[first:][: options.rows], y[first:][: options.rows]
    count = 1 + indicators.shape[1]
    finite = ot.hypotheses.Finite(lambda rows: rows[:, :count])

    def show(name: str, preds, speed: float | None) -> None:
        found = (
            torch.nn.functional.binary_cross_entropy(preds.clamp(1e-4, 1 - 1e-4), y),
            ot.functional.threshold_calibration_error(preds, y),
            ot.functional.multiaccuracy_error(preds, y, x[:, :count]),
        )
        cells = " | ".join(f"{float(value):.4f}" for value in found)
        print(f"| {name} | {cells} | {f'{speed:,.0f}' if speed else ''} |", flush=True)

    def ours(base, batch: int = 32, delay: int = 0):
        live = ot.OnlineOmnipredictor(base, hypotheses=finite, seed=options.seed)
        return run(live, x, y, batch, delay)

    print(f"{len(y):,} rows, {x.shape[1]} features, {count} tests\n")
    print("| forecaster | log-loss | threshold calibration | multiaccuracy | rows a second |")
    print("|---|--:|--:|--:|--:|")
    show("frozen base model", model(x)[:, 0].sigmoid().detach(), None)
    show("anchored, batches of 32", *ours(model))
    show("anchored, batches of 256", *ours(model, 256))
    show("anchored, batches of 32, outcomes 320 rows late", *ours(model, delay=10))
    show("no anchor, batches of 32", *ours(None))
    show("river, batches of 32", *run_river(x, y, 32))
    show("river, single rows, every feature", *run_river(x, y, 1, sparse=False))
    show("river, single rows, zeros left out", *run_river(x, y, 1))


if __name__ == "__main__":
    main()
