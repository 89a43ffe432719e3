"""Errors against adaptive adversaries, who see the forecast's mean but not the draw.

python -m benchmarks.adversary [--rounds 1000 10000 100000] [--adversaries greedy] [--network]
"""

import argparse
import math
import time

import numpy as np
import torch

import omnitorch as ot

TESTS = 8
CUTS = np.linspace(0, 1, 201)
ANCHORS = {"none": None, "wrong": lambda x: -8 * x[:, 0] - 4}


class Contrary:
    """Picks the outcome that the mean makes less likely."""

    def outcome(self, x: np.ndarray, mean: float) -> int:
        return int(mean < 0.5)

    def observe(self, x: np.ndarray, pred: float, outcome: int) -> None:
        pass


class Opposed(Contrary):
    """Follows the first feature, which the wrong anchor reads with the other sign."""

    def outcome(self, x: np.ndarray, mean: float) -> int:
        return int(x[0] > 0 or mean < 0.2)


class Greedy(Contrary):
    """Picks the outcome that adds to the largest error so far, of a test or of a threshold."""

    def __init__(self) -> None:
        self.totals = np.zeros(TESTS + len(CUTS))

    def outcome(self, x: np.ndarray, mean: float) -> int:
        worst = np.abs(self.totals).argmax()
        return int(self.totals[worst] * constraints(x, mean)[worst] >= 0)

    def observe(self, x: np.ndarray, pred: float, outcome: int) -> None:
        self.totals += (outcome - pred) * constraints(x, pred)


ADVERSARIES = {"contrary": Contrary, "opposed": Opposed, "greedy": Greedy}


def constraints(x: np.ndarray, pred: float) -> np.ndarray:
    return np.concatenate([x, np.where(pred <= CUTS, 1.0, -1.0)])


def allowance(rounds: int) -> float:
    return 1.5 * math.sqrt(math.log(rounds) / rounds)


def play(live, adversary: Contrary, rounds: int, seed: int = 0):
    """Single-row rounds on random ±1 features. Returns the features, the draws and the outcomes."""
    x = 2.0 * torch.randint(2, (rounds, TESTS), generator=torch.Generator().manual_seed(seed)) - 1
    preds, target = np.zeros(rounds), np.zeros(rounds)
    for t, values in enumerate(x.numpy()):
        row = x[t : t + 1]
        outcome = adversary.outcome(values, float(live(row)))
        pred = live.sample(row)
        live.update(row, pred, torch.tensor([outcome]))
        preds[t], target[t] = float(pred), outcome
        adversary.observe(values, preds[t], outcome)
    return x, torch.from_numpy(preds), torch.from_numpy(target)


def errors(x, preds, target) -> tuple[float, float]:
    """Threshold calibration error and multiaccuracy error."""
    calibration = ot.functional.threshold_calibration_error(preds, target)
    return float(calibration), float(ot.functional.multiaccuracy_error(preds, target, x))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, nargs="+", default=[1_000, 10_000, 100_000])
    parser.add_argument("--adversaries", nargs="+", choices=ADVERSARIES, default=list(ADVERSARIES))
    parser.add_argument("--network", action="store_true", help="the default class, not Finite")
    options = parser.parse_args()
    hypotheses = None if options.network else ot.hypotheses.Finite()
    print("| anchor | adversary | T | calibration | multiaccuracy | 1.5 √(ln T / T) | µs a round |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for anchor, model in ANCHORS.items():
        for name in options.adversaries:
            live = ot.OnlineOmnipredictor(model, hypotheses=hypotheses)
            started = time.process_time()
            # The horizon is unknown to the forecaster, so each T is a prefix of the longest run.
            record = play(live, ADVERSARIES[name](), max(options.rounds))
            cost = (time.process_time() - started) / max(options.rounds) * 1e6
            for rounds in options.rounds:
                found = (*errors(*(part[:rounds] for part in record)), allowance(rounds))
                cells = " | ".join(f"{value:.4f}" for value in found)
                print(f"| {anchor} | {name} | {rounds:,} | {cells} | {cost:.0f} |", flush=True)


if __name__ == "__main__":
    main()
