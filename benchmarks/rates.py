"""Error and regret against the number of rows, with fitted slopes beside the paper's.

python -m benchmarks.rates [--plot docs/images/rates.png] [--seeds 3] [--largest 32768]

The distribution is Gibbs and Tibshirani's, whose truth is known. Regret is against that truth, for
the worst proper loss. The error is the larger of threshold calibration and multiaccuracy error.
"""

import argparse
import math
from functools import partial

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, StrMethodFormatter

import omnitorch as ot
from benchmarks import adversary
from omnitorch import paper
from omnitorch.hypotheses import Finite

POINTS = torch.tensor([0.05, 0.45, 0.85])
MASSES = torch.tensor([0.1, 0.6, 0.3])
TRUTH = torch.tensor([0.3, 0.9, 0.4])


def stumps(x):
    return torch.where(x <= torch.tensor([0.25, 0.65, 1.0]), 1.0, -1.0)


def draw(rows: int, seed: int):
    """Features (N, 1), outcomes and true probabilities."""
    generator = torch.Generator().manual_seed(seed)
    which = torch.multinomial(MASSES, rows, replacement=True, generator=generator)
    return POINTS[which, None], torch.bernoulli(TRUTH[which], generator=generator), TRUTH[which]


def judge(x, preds, target, truth, weights=None) -> dict[str, float]:
    calibration = ot.functional.threshold_calibration_error(preds, target, weights)
    multiaccuracy = ot.functional.multiaccuracy_error(preds, target, stumps(x), weights)
    regret = ot.functional.omniprediction_regret(preds, target, truth, weights=weights)
    return {
        "error": float(max(calibration, multiaccuracy)),
        "multiaccuracy": float(multiaccuracy),
        "regret": float(regret),
    }


def judge_exactly(predictor, draws: int = 20_000) -> dict[str, float]:
    """On the distribution itself: each point gets both outcomes, weighted by their chances."""
    x, masses, truth = (part.repeat(2 * draws) for part in (POINTS, MASSES, TRUTH))
    preds = predictor.sample(x[: 3 * draws, None], torch.Generator().manual_seed(0)).repeat(2)
    target = torch.arange(2.0).repeat_interleave(3 * draws)
    return judge(x[:, None], preds, target, truth, masses * (1 - target - truth).abs())


def stream(live, x, y):
    preds = []
    for row, outcome in zip(x.split(1), y.split(1), strict=True):
        preds.append(live.sample(row))
        live.update(row, preds[-1], outcome)
    return torch.cat(preds)


def online(build, kinds: dict[str, str], sizes: list[int], seed: int):
    x, y, truth = draw(max(sizes), seed)
    record = x, stream(build(hypotheses=Finite(stumps), seed=seed), x, y), y, truth
    for size in sizes:
        found = judge(*(part[:size] for part in record))
        yield size, {panel: found[kind] for panel, kind in kinds.items()}


def calibrator(sizes: list[int], seed: int):
    """Against the adversary who picks the outcome that the mean makes less likely."""
    forecaster, opponent = paper.ProperCalibrator(seed=seed), adversary.Contrary()
    for rounds in range(1, max(sizes) + 1):
        outcome = opponent.outcome(np.zeros(0), float(forecaster()))
        forecaster.update(forecaster.sample(), outcome)
        if rounds in sizes:
            yield rounds, {"error": forecaster.errors()["threshold_calibration_error"]}


def weak_learner(build, sizes: list[int], seed: int, functions: int = 16):
    """Regret on random signs, which no learner can predict."""
    generator, learner = torch.Generator().manual_seed(seed), build()
    signs = 2.0 * torch.randint(2, (max(sizes), functions + 1), generator=generator) - 1
    values, labels, earned = signs[:, 1:], signs[:, 0], 0.0
    for t in range(max(sizes)):
        earned += float(learner(values[t : t + 1]) * labels[t])
        learner.update(values[t : t + 1], labels[t : t + 1])
        if t + 1 in sizes:
            best = float((labels[: t + 1] @ values[: t + 1]).abs().max())
            yield t + 1, {"regret": (best - earned) / (t + 1)}


def offline(fit, sizes: list[int], seed: int):
    for size in sizes:
        yield size, judge_exactly(fit(None, draw(size, seed)[:2], seed=seed))


def boosting(sizes: list[int], seed: int):
    """Fresh rows for each test, against the rows that the fit used up."""
    for epsilon in (0.2, 0.14, 0.1, 0.07, 0.05, 0.035):
        fresh = math.ceil(4 / epsilon**2)
        data = draw(math.ceil(8 / epsilon) * fresh, seed)[:2]
        predictor = paper.boost(None, data, epsilon=epsilon, fresh_rows=fresh, seed=seed)
        yield predictor.summary["rows"], judge_exactly(predictor, 1)


def class_size(sizes: list[int], seed: int, rounds: int = 1024):
    """K hypotheses that each say 0.1 or 0.9 at random. The first is the truth."""
    generator, losses = torch.Generator().manual_seed(seed), [ot.losses.Squared()]
    for count in sizes:
        x = 0.1 + 0.8 * torch.randint(2, (rounds, count), generator=generator)
        y = torch.bernoulli(x[:, 0], generator=generator)
        live = ot.OnlineOmnipredictor(hypotheses=Finite(), losses=losses, seed=seed)
        regret = ot.functional.omniprediction_regret(stream(live, x, y), y, x, losses)
        yield math.log(2 * count), {"regret": float(regret)}


def learner_class_size(sizes: list[int], seed: int):
    for count in sizes:
        for _, found in weak_learner(paper.MultiplicativeWeights, [1024], seed, count):
            yield math.log(2 * count), found


def experiments(largest: int):
    """Each has a row of the figure, a name, the paper's slope, and a function of the seed."""
    sizes = [largest >> shift for shift in range(4, -1, -1)]
    both, alone = {"error": "error", "regret": "regret"}, {"error": "multiaccuracy"}
    weights = paper.MultiplicativeWeights
    one_sided = weights(signed=False)
    streams = {
        "3, default": (ot.OnlineOmnipredictor, both),
        "3 with 4": (partial(ot.OnlineOmnipredictor, learner=weights()), both),
        "8": (paper.OnlineMultiaccuracy, alone),
        "9 with 4": (partial(paper.OnlineMultiaccuracy, learner=weights()), alone),
    }
    learners = {
        "4": weights,
        "4, signed pair": partial(paper.Signed, one_sided),
        "4, resampled": partial(paper.Resampled, weights(), 1000),
    }
    fits = {
        "online-to-batch": partial(paper.online_to_batch, max_members=None),
        "5, default": paper.oracle_efficient,
        "5, printed": partial(paper.oracle_efficient, printed=True),
    }
    yield "online", "1", -0.5, partial(calibrator, sizes)
    for name, (build, kinds) in streams.items():
        yield "online", name, -0.5, partial(online, build, kinds, sizes)
    for name, build in learners.items():
        yield "online", name, -0.5, partial(weak_learner, build, sizes)
    for name, fit in fits.items():
        yield "offline", name, -0.5, partial(offline, fit, sizes)
    yield "offline", "10, fresh rows", -0.25, partial(boosting, sizes)
    counts = [2, 8, 32, 256, 2048]
    yield "class size", "3, default", 0.5, partial(class_size, counts)
    yield "class size", "4", 0.5, partial(learner_class_size, counts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="rates.png")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--largest", type=int, default=32768, help="the most rows")
    options = parser.parse_args()
    figure = Figure(figsize=(14, 10.5), layout="constrained")
    layout = [
        ["online error", "online regret", "class size regret"],
        ["offline error", "offline regret", "."],
    ]
    panels = figure.subplot_mosaic(layout)
    print("| setting | algorithm | figure | fitted slope | paper's slope | first | last |")
    print("|---|---|---|--:|--:|--:|--:|")
    palette, colors = [*colormaps["tab10"].colors, "black", "navy"], {}
    for setting, name, promised, run in experiments(options.largest):
        runs = [list(run(seed)) for seed in range(options.seeds)]
        sizes = np.mean([[size for size, _ in points] for points in runs], axis=0)
        for kind in ("error", "regret"):
            if kind not in runs[0][0][1]:
                continue
            values = np.mean([[found[kind] for _, found in points] for points in runs], axis=0)
            slope = np.polyfit(np.log(sizes), np.log(values), 1)[0]
            cells = f"{slope:.2f} | {promised:.2f} | {values[0]:.4f} | {values[-1]:.4f}"
            print(f"| {setting} | {name} | {kind} | {cells} |", flush=True)
            title = f"Algorithm {name}" if name[0].isdigit() else name
            panels[f"{setting} {kind}"].loglog(
                sizes,
                values,
                marker="osD^x"[len(panels[f"{setting} {kind}"].lines)],
                fillstyle="none",
                color=colors.setdefault(name, palette[len(colors) % len(palette)]),
                label=f"{title}: {slope:.2f} (paper {promised:.2f})",
            )
    for title, axes in panels.items():
        axes.set(xlabel="rows", ylabel=f"mean {title.split()[-1]}", title=title.capitalize())
        axes.grid(alpha=0.3, which="both")
        axes.xaxis.set(
            major_formatter=StrMethodFormatter("{x:,g}"), minor_formatter=NullFormatter()
        )
        axes.legend(title="fitted slope", loc="upper center", bbox_to_anchor=(0.5, -0.15))
    for title in ("online error", "online regret"):
        panels[title].set_xticks([options.largest >> shift for shift in (4, 2, 0)])
    axes = panels["class size regret"]
    axes.set(xlabel="ln of the number of signed functions", title="Regret after 1,024 rounds")
    axes.set_xticks([1.5, 2, 3, 4, 6, 8])
    figure.savefig(options.plot, dpi=90)


if __name__ == "__main__":
    main()
