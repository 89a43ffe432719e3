"""Time and memory to encode a frame of 20 mixed columns, at several sizes.

python -m benchmarks.encoding [--rows 24000 250000 1000000] [--library pandas polars arrow]
"""

import argparse
import ctypes
import mmap
import multiprocessing
import threading
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from omnitorch._frames import Encoder, Frame

LEVELS = (3, 5, 12, 200, 10_000)


def mixed(rows: int, library: str):
    """8 floats with gaps, 3 integers, 2 booleans, 5 texts, a category and a time."""
    rng = np.random.default_rng(0)
    columns = {
        f"float{i}": np.where(rng.random(rows) < 0.05, np.nan, rng.normal(size=rows))
        for i in range(8)
    }
    columns |= {f"integer{i}": rng.integers(100, size=rows) for i in range(3)}
    columns |= {f"boolean{i}": rng.random(rows) < 0.5 for i in range(2)}
    for count in LEVELS:
        names = pd.array([f"level {level}" for level in range(count)], dtype="string")
        columns[f"text{count}"] = names.take(rng.integers(count, size=rows))
    columns["category"] = pd.Categorical(rng.integers(50, size=rows))
    columns["time"] = np.datetime64("2024-01-01T00:00:00") + rng.integers(10**8, size=rows)
    frame = pd.DataFrame(columns)
    if library == "polars":
        import polars as pl

        return pl.from_pandas(frame)
    return pa.table(frame) if library == "arrow" else frame


def peak_bytes(work) -> int:
    """How far the resident memory rises during the work, on Linux."""

    def resident() -> int:
        return int(Path("/proc/self/statm").read_text().split()[1]) * mmap.PAGESIZE

    pa.default_memory_pool().release_unused()
    ctypes.CDLL(None).malloc_trim(0)
    seen, worker = [resident()], threading.Thread(target=work)
    worker.start()
    while worker.is_alive():
        seen.append(resident())
        time.sleep(0.001)
    return max(seen) - seen[0]


def measure(rows: int, library: str) -> str:
    native = mixed(rows, library)

    def learn() -> Encoder:
        frame = Frame(native)
        return Encoder.learn(frame.names, frame.column, print)

    encoder, first = learn(), Frame(native)[:1].native
    memory = peak_bytes(lambda: learn().encode(Frame(native)))
    learning = min(timeit.repeat(learn, number=1, repeat=3))
    encoding = min(timeit.repeat(lambda: encoder.encode(Frame(native)), number=1, repeat=3))
    one = np.median(timeit.repeat(lambda: encoder.encode(Frame(first)), number=1, repeat=200))
    cells = [f"{1e3 * learning:,.0f}", f"{1e3 * encoding:,.0f}", f"{1e6 * encoding / rows:.2f}"]
    return f"| {library} | {rows:,} | {' | '.join(cells)} | {memory / 1e6:,.0f} | {1e3 * one:.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[24_000, 250_000, 1_000_000])
    parser.add_argument(
        "--library", nargs="+", choices=["pandas", "polars", "arrow"], default=["pandas"]
    )
    options = parser.parse_args()
    print("| library | rows | learn, ms | encode, ms | µs a row | peak MB | one row, ms |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for library in options.library:
        for rows in options.rows:
            # A process for each, so that one size's memory does not serve the next.
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(pool.submit(measure, rows, library).result(), flush=True)


if __name__ == "__main__":
    main()
