"""Three tables in file order as streams: quality, and rows per second beside river.

python -m benchmarks.stream FOLDER [--streams electricity flights] [--variants]

A linear base model is trained on the first 30% of a table, and the rest is the stream. Speeds are
in CPU time on one thread.
"""

import argparse
import time
from pathlib import Path

import pandas as pd
import torch

import omnitorch as ot
from benchmarks.cases import base_features, train_base

STREAMS = {"electricity": None, "bank_marketing": None, "flights": 20_000}
"""The most rows that are streamed."""


def run(live, x, y, batch: int, delay: int = 0):
    """Every draw, and the rows per second. Outcomes arrive ``delay`` batches late."""
    inputs, outcomes, preds = x.split(batch), y.split(batch), []
    started = time.process_time()
    for index, rows in enumerate(inputs):
        preds.append(live.sample(rows))
        if index >= delay:
            live.update(inputs[index - delay], preds[index - delay], outcomes[index - delay])
    return torch.cat(preds), len(y) / (time.process_time() - started)


def run_river(x, y, batch: int):
    """River's logistic regression with its defaults, row by row. Making its inputs is not timed."""
    from river.linear_model import LogisticRegression

    model, preds = LogisticRegression(), []
    pairs = list(zip((dict(enumerate(row)) for row in x.tolist()), y.bool().tolist(), strict=True))
    started = time.process_time()
    for start in range(0, len(pairs), batch):
        for row, _ in (own := pairs[start : start + batch]):
            preds.append(model.predict_proba_one(row)[True])
        for row, outcome in own:
            model.learn_one(row, outcome)
    return torch.tensor(preds), len(y) / (time.process_time() - started)


def read_stream(folder: Path, name: str, seed: int):
    """The base model, and the stream's features and outcomes."""
    frame = pd.read_csv(folder / f"{name}.csv.gz")
    if name == "flights":  # its stream has only months that the base model never saw
        frame = frame.drop(columns=["date", "month"])
    y = torch.tensor(frame.pop("y").to_numpy(), dtype=torch.float32)
    first = int(0.3 * len(y))
    x = base_features(frame, first)
    model = train_base("linear", x[:first], y[:first], seed)
    return model, x[first:][: STREAMS[name]], y[first:][: STREAMS[name]]


def forecasts(model, x, y, seed: int, variants: bool):
    """Each forecaster's name, its rows at a time, its predictions and its speed."""
    logits = model(x).detach()
    yield "frozen base model", "", logits[:, 0].sigmoid(), None
    for batch in (1, 32):
        yield "omnitorch", batch, *run(ot.OnlineOmnipredictor(model, seed=seed), x, y, batch)
        yield "river", batch, *run_river(torch.cat([x, logits], dim=1).clamp(-5, 5), y, batch)
    if variants:
        late = run(ot.OnlineOmnipredictor(model, seed=seed), x, y, 32, delay=10)
        yield "outcomes 320 rows late", 32, *late
        signs = ot.hypotheses.Finite(lambda rows: rows > 0)
        for name, settings in {
            "`drift=False`": {"model": model, "drift": False},
            "no base model": {},
            "`Finite`, on the features' signs": {"model": model, "hypotheses": signs},
        }.items():
            yield name, 32, *run(ot.OnlineOmnipredictor(**settings, seed=seed), x, y, 32)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds NAME.csv.gz, whose outcome is column y")
    parser.add_argument("--streams", nargs="+", choices=STREAMS, default=list(STREAMS))
    parser.add_argument("--variants", action="store_true", help="other settings too, in 32s")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| stream | forecaster | rows at a time | log-loss | calibration | rows a second |")
    print("|---|---|--:|--:|--:|--:|")
    for stream in options.streams:
        model, x, y = read_stream(options.folder, stream, options.seed)
        for name, batch, preds, speed in forecasts(model, x, y, options.seed, options.variants):
            log_loss = torch.nn.functional.binary_cross_entropy(preds.clamp(1e-4, 1 - 1e-4), y)
            calibration = ot.functional.threshold_calibration_error(preds, y)
            rate = f"{round(speed, -2):,.0f}" if speed else ""
            cells = stream, name, batch, f"{log_loss:.4f}", f"{calibration:.4f}", rate
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
