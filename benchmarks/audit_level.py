"""How often the audit's 5% tests fire on calibrated predictions, and how often its bound holds.

python -m benchmarks.audit_level [--repeats 300] [SETTING ...]
"""

import argparse

import numpy as np

import omnitorch as ot

F = ot.functional
SUPPORT = 5000
# The number of rows, and how the population's predictions are drawn.
SETTINGS = {
    "uniform": (2000, lambda rng: rng.random(SUPPORT)),
    "small": (100, lambda rng: rng.random(SUPPORT)),
    "rare": (2000, lambda rng: rng.beta(0.5, 50, SUPPORT)),
    "discrete": (2000, lambda rng: rng.choice([0.1, 0.3, 0.8], SUPPORT)),
    "weighted": (2000, lambda rng: rng.random(SUPPORT)),
}
TESTS = ["threshold_calibration_error", "proper_calibration_error", "smooth_calibration_error"]


def samples(setting: str, truth: np.ndarray, repeats: int, rng: np.random.Generator):
    """Rows of the population, their outcomes and their sampling weights."""
    rows = SETTINGS[setting][0]
    for _ in range(repeats):
        drawn = rng.integers(SUPPORT, size=rows)
        weights = rng.lognormal(size=rows) if setting == "weighted" else None
        yield drawn, rng.random(rows) < truth[drawn], weights


def false_alarms(setting: str, repeats: int, rng: np.random.Generator) -> np.ndarray:
    preds, labels = SETTINGS[setting][1](rng), rng.integers(10, size=SUPPORT)
    fired = []
    for seed, (drawn, y, weights) in enumerate(samples(setting, preds, repeats, rng)):
        report = ot.audit(preds[drawn], y, groups=labels[drawn], weights=weights, seed=seed)
        alarms = [report.findings[name].significant for name in TESTS]
        fired.append([*alarms, report.groups[0].significant, report.significant])
    return np.mean(fired, axis=0)


def coverage(setting: str, repeats: int, rng: np.random.Generator) -> float:
    """The target is the population's own sum of the two errors, which is at least its regret."""
    preds = SETTINGS[setting][1](rng)
    truth = (preds * rng.choice([0.6, 1.6], SUPPORT)).clip(max=1)
    both = np.tile(preds, 2), np.repeat([1, 0], SUPPORT)
    mass, rival = np.r_[truth, 1 - truth], np.tile(truth, 2)
    target = F.proper_calibration_error(*both, mass) + F.hypothesis_oi_error(
        *both, rival, None, mass
    )
    bounds = [
        ot.audit(preds[drawn], y, competitors=truth[drawn], weights=weights).regret_bound
        for drawn, y, weights in samples(setting, truth, repeats, rng)
    ]
    return float(np.mean(np.array(bounds) >= target.item()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("settings", nargs="*", default=list(SETTINGS), help=", ".join(SETTINGS))
    parser.add_argument("--repeats", type=int, default=300, help="a fifth as many for the bound")
    options = parser.parse_args()
    columns = ["threshold", "proper", "smooth", "any group", "overall", "bound holds"]
    print(f"{'':10}" + "".join(f"{name:>13}" for name in columns))
    for setting in options.settings:
        rng = np.random.default_rng(list(SETTINGS).index(setting))
        rates = false_alarms(setting, options.repeats, rng)
        held = coverage(setting, max(options.repeats // 5, 1), rng)
        print(f"{setting:10}" + "".join(f"{rate:13.1%}" for rate in (*rates, held)), flush=True)


if __name__ == "__main__":
    main()
