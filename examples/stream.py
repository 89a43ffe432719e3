"""Keep a frozen model honest on a stream whose world changes halfway, with outcomes that lag."""

import tempfile
from collections import deque
from pathlib import Path

import torch

import omnitorch as ot

ROWS, BATCH, LAG = 32_000, 32, 2  # outcomes arrive two batches after their forecast

# Two measurements and one of four regions. Halfway through, the risk in region 0 jumps.
generator = torch.Generator().manual_seed(0)
measurements = torch.randn(ROWS, 2, generator=generator)
regions = torch.nn.functional.one_hot(torch.randint(4, (ROWS,), generator=generator))
x = torch.cat([measurements, regions], dim=1)


def model(rows):
    """The base model's logit, which was right when it was trained."""
    return rows[:, 0] - 0.5 * rows[:, 1] - 1


jump = 2.0 * regions[:, 0] * (torch.arange(ROWS) >= ROWS // 2)
y = torch.bernoulli((model(x) + jump).sigmoid(), generator=generator)

by_region = ot.hypotheses.Finite(lambda rows: rows[:, 2:])
live = ot.OnlineOmnipredictor(model, hypotheses=by_region, seed=0)
waiting, forecasts = deque(), []
for index, (rows, outcomes) in enumerate(zip(x.split(BATCH), y.split(BATCH), strict=True)):
    forecasts.append(live.sample(rows))
    waiting.append((rows, forecasts[-1], outcomes))
    if len(waiting) > LAG:
        live.update(*waiting.popleft())
    if index == 600:  # a restart changes nothing
        with tempfile.TemporaryDirectory() as folder:
            live.save(Path(folder) / "live.safetensors")
            live = ot.load(Path(folder) / "live.safetensors", model=model, hypotheses=by_region)
for late in waiting:
    live.update(*late)

print(f"{'':12}{'log-loss':>10}{'calibration':>13}{'worst region':>14}{'cost at 1:5':>13}")
cost = ot.losses.CostSensitive(false_positive=1, false_negative=5)
for name, preds in {"frozen": model(x).sigmoid(), "omnitorch": torch.cat(forecasts)}.items():
    print(
        f"{name:12}{torch.nn.functional.binary_cross_entropy(preds, y):10.4f}"
        f"{ot.functional.threshold_calibration_error(preds, y):13.4f}"
        f"{ot.functional.multiaccuracy_error(preds, y, regions):14.4f}"
        f"{cost(cost.best_response(preds), y).mean():13.4f}"
    )
print("\nrunning errors:", {name: round(value, 4) for name, value in live.errors().items()})
