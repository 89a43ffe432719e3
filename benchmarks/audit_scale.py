"""Time and peak memory of `omnitorch audit`, and the time of the search for subgroups.

python -m benchmarks.audit_scale
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SIZES = (1_000, 100_000, 1_000_000)  # The smallest shows what start-up costs.
COLUMNS = 20
SEARCHES = ((100_000, 0), (100_000, 1), (100_000, 5), (300_000, 1), (900_000, 1))
OPTIONS = ["--score", "old", "new", "--target", "y", "--group", "sex", "race", "age", "--json"]


def write_table(path: Path, rows: int) -> None:
    """Adult's rows drawn with replacement, with two made-up scores."""
    import numpy as np
    import pandas as pd

    from benchmarks.cases import ADULT

    rng = np.random.default_rng(0)
    frame = pd.read_csv(ADULT).sample(rows, replace=True, random_state=0)
    for name in ("old", "new"):
        frame[name] = 1 / (1 + np.exp(2 - 2 * frame["y"] - rng.normal(size=rows)))
    frame.to_csv(path, index=False)


def measure(path: Path) -> tuple[float, float]:
    """The whole command's seconds and peak resident megabytes, report included."""
    report = ["--report", str(path.with_suffix(".html"))]
    command = [sys.executable, "-m", "omnitorch", "audit", str(path), *OPTIONS, *report]
    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"the audit of {path} failed")
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return time.perf_counter() - start, usage.ru_maxrss / unit


def time_the_search(rows: int, subgroups: int) -> tuple[float, float, int]:
    """The least seconds of the search and of the rest of `audit`, and how many it finds."""
    from unittest import mock

    import numpy as np

    from omnitorch._audit import auditing

    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, COLUMNS))
    preds = 0.5 / (1 + np.exp(-2 * x[:, 0]))
    inside = (x[:, 1 : 1 + subgroups] > 0.84) & (x[:, 10 : 10 + subgroups] > 0.84)
    target = rng.random(rows) < preds + 0.15 * inside.any(1)
    spent, runs = [], []

    def timed(function):
        def call(*arguments):
            start = time.perf_counter()
            result = function(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return call

    parts = {name: timed(getattr(auditing, name)) for name in ("partitions", "find_subgroups")}
    with mock.patch.multiple(auditing, **parts):
        for _ in range(3):
            report = timed(lambda: auditing.audit(preds, target, features=x))()
            runs.append((sum(spent[-3:-1]), spent[-1] - sum(spent[-3:-1])))
    return *np.min(runs, axis=0), sum(own.significant for own in report.subgroups)


def main() -> None:
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        for rows in SIZES:
            # A child inherits its parent's peak memory, so this process has to stay small.
            path = Path(folder, f"{rows}.csv")
            writer = multiprocessing.Process(target=write_table, args=(path, rows))
            writer.start()
            writer.join()
            results[rows] = measure(path)
    print("| rows | seconds | peak MB |\n|--:|--:|--:|")
    for rows, (seconds, megabytes) in results.items():
        print(f"| {rows:,} | {seconds:.1f} | {megabytes:.0f} |")
    small, large = results[SIZES[-2]], results[SIZES[-1]]
    print(f"| ratio of the last two | {large[0] / small[0]:.1f} | {large[1] / small[1]:.1f} |")
    print("\n| rows | subgroups planted | found | search, s | rest of the audit, s |")
    print("|--:|--:|--:|--:|--:|")
    for rows, planted in SEARCHES:
        search, rest, found = time_the_search(rows, planted)
        print(f"| {rows:,} | {planted} | {found} | {search:.2f} | {rest:.2f} |", flush=True)


if __name__ == "__main__":
    main()
