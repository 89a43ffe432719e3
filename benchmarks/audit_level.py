"""What the audit finds, how often it raises a false alarm, and how often its intervals hold.

python -m benchmarks.audit_level power [--repeats 100]
python -m benchmarks.audit_level level [--repeats 200] [SETTING ...]
python -m benchmarks.audit_level coverage [--repeats 1000] [SETTING ...]
"""

import argparse

import numpy as np

import omnitorch as ot
from benchmarks.audit_problems import SETTINGS, Population, planted
from omnitorch._audit.comparisons import Ledger
from omnitorch._audit.sample import read_sample

KINDS = ["numeric", "off the deciles", "categorical", "predictions near 30%"]
REPEATS = {"power": 100, "level": 200, "coverage": 1000}
COLUMNS = {
    "power": ["named first", "and significant", "overall test", "auditor"],
    "level": ["calibration", "groups", "subgroups", "auditor", "overall"],
    "coverage": ["log-loss", "cost", "promised cost", "regret bound"],
}


def power(kind: str, columns: int, rng: np.random.Generator) -> list[bool]:
    """A subgroup is named if the rule has both columns, and over half of the two sets' union."""
    preds, target, frame, inside = planted(kind, columns, rng)
    report = ot.audit(preds, target, features=frame, seed=int(rng.integers(2**31)))
    first = report.subgroups[0]
    shared = (first.mask & inside).sum() / (first.mask | inside).sum()
    named = {own.column for own in first.conditions} == {"x1", "x2"} and shared > 0.5
    auditor = report.findings["auditor"].significant
    return [named, named and first.significant, report.significant, auditor]


def false_alarms(population: Population) -> list[bool]:
    points, target, options = population.draw()
    report = ot.audit(
        population.shaped(population.truth[points]),
        target,
        features=population.x[points],
        groups=population.group[points],
        seed=int(population.rng.integers(2**31)),
        **options,
    )
    calibration, auditor = (report.findings[key] for key in ("proper_calibration_error", "auditor"))
    tests = calibration, report.groups[0], report.subgroups[0], auditor, report
    return [test.significant for test in tests]


def coverage(population: Population, repeats: int) -> list[list[float]]:
    """Of a blurred, overconfident model against a better one. A miss costs 10 false alarms."""
    own, rival = population.model(1.2, 0.5), population.model(1.0, 0.2)
    loss, count = ot.losses.CostSensitive(1, 10), population.setting.outputs
    if population.setting.task == "multiclass":
        loss = ot.losses.CostTable(10 * population.rng.random((count + 1, count)))
    gaps = [population.risk(each, own) - population.risk(each, rival) for each in (None, loss)]
    gaps.append(population.risk(loss, own) - population.risk(loss, own, truth=own))
    regret, held, bounded = population.regret(own, rival), [], []
    for seed in range(repeats):
        points, target, options = population.draw()
        preds, other = population.shaped(own[points]), population.shaped(rival[points])
        # The intervals alone, as the audit finds them, take a small part of its time.
        sample = read_sample(preds, target, **options)
        ledger = Ledger(sample, {"cost": loss}, 0.05, population.rng)
        rows = (*ledger.compare("", *sample.competitors(other).values()), *ledger.costs())
        held.append([row.low <= gap <= row.high for row, gap in zip(rows, gaps, strict=True)])
        if seed % 20 == 0:
            report = ot.audit(preds, target, competitors=other, seed=seed, **options)
            bounded.append(regret <= report.regret_bound)
    return [[*np.mean(held, axis=0), np.mean(bounded)]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=COLUMNS)
    parser.add_argument("settings", nargs="*", default=list(SETTINGS), help=", ".join(SETTINGS))
    parser.add_argument("--repeats", type=int)
    parser.add_argument("--columns", type=int, nargs="+", default=[6, 20], help="for power")
    options = parser.parse_intermixed_args()
    repeats = options.repeats or REPEATS[options.table]
    columns = COLUMNS[options.table]
    print(f"| setting | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")

    def show(title: str, runs: list) -> None:
        rates = " | ".join(f"{rate:.1%}" for rate in np.mean(runs, axis=0))
        print(f"| {title} | {rates} |", flush=True)

    if options.table == "power":
        for kind in KINDS:
            for width in options.columns:
                rng = np.random.default_rng([KINDS.index(kind), width])
                show(f"{kind}, {width} columns", [power(kind, width, rng) for _ in range(repeats)])
        return
    for name in options.settings:
        population = Population(SETTINGS[name], np.random.default_rng(list(SETTINGS).index(name)))
        if options.table == "level":
            show(SETTINGS[name].title, [false_alarms(population) for _ in range(repeats)])
        else:
            show(SETTINGS[name].title, coverage(population, repeats))


if __name__ == "__main__":
    main()
