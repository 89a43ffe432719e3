"""Time and peak memory of `omnitorch audit` on 100,000 and 1,000,000 rows.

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


if __name__ == "__main__":
    main()
