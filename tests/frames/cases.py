import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import torch

from omnitorch._predictor import ModelAdapter, read_rows

LIBRARIES = {
    "pandas": lambda frame: frame,
    "objects": lambda frame: frame.astype(object),
    "nullable": lambda frame: frame.convert_dtypes(),
    "pandas on Arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "Polars": pl.from_pandas,
    "Arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "Arrow batch": lambda frame: pa.RecordBatch.from_pandas(frame, preserve_index=False),
}


def patients(rows=1500, seed=0):
    """A frame, outcomes and their true probabilities, to which every kind of column matters."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": np.where(rng.random(rows) < 0.2, np.nan, rng.normal(50, 10, rows)),
            "ward": rng.choice(["north", "south", "west", None], rows),
            "smokes": rng.random(rows) < 0.4,
            "seen": pd.Timestamp("2024-01-01")
            + pd.to_timedelta(rng.integers(8000, size=rows), "h"),
            "visits": rng.integers(5, size=rows),
        }
    )
    logits = (
        np.where(frame.age.isna(), 2, (frame.age - 50) / 15)
        + 1.5 * (frame.ward == "north")
        - 1.5 * frame.smokes
        - 1.5 * (frame.seen.dt.weekday >= 5)
    )
    truth = 1 / (1 + np.exp(-logits.to_numpy(float)))
    return frame, (rng.random(rows) < truth).astype(int), truth


def native(frame, y=None, *, groups=None, **options):
    """The adapter and the rows of a learner that takes gaps and codes."""
    adapter = ModelAdapter(groups=groups, flatten=False)
    y = np.arange(len(frame)) % 2 if y is None else y
    return adapter, read_rows(adapter, (frame, y), **options)


def assert_same(first, second):
    torch.testing.assert_close(tuple(first), tuple(second), rtol=0, atol=0, equal_nan=True)
