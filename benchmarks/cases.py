"""The benchmark's cases: a table, its three-way split, a base model, and the test figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

import omnitorch as ot
from omnitorch.typing import Task

ADULT = Path(ot.__file__).parent / "_datasets" / "adult.csv.gz"
HIDDEN_LAYERS = {"linear": [], "head": [128], "mlp": [128, 128]}


@dataclass
class Part:
    """Rows of one case: raw columns, base features, the base model's logits, and outcomes."""

    raw: pd.DataFrame
    x: Tensor
    logits: Tensor
    y: Tensor


@dataclass
class Case:
    table: str
    base: str
    model: nn.Module | None  # if it is a network on the base features
    fit: Part
    test: Part


def tables(folder: Path | None) -> list[Path]:
    if folder is None:
        return [ADULT]
    found = sorted([*folder.glob("*.csv"), *folder.glob("*.csv.gz")])
    if not found:
        raise SystemExit(f"no .csv or .csv.gz table in {folder}")
    return found


def base_features(frame: pd.DataFrame, train_rows: int) -> Tensor:
    """Standardised numbers with a missing flag, and the 30 commonest values of each category."""
    columns = []
    for name in frame:
        column, seen = frame[name], frame[name].iloc[:train_rows]
        if pd.api.types.is_numeric_dtype(column):
            filled = column.astype(float).fillna(seen.astype(float).median())
            spread = filled.iloc[:train_rows].std()
            columns.append((filled - filled.iloc[:train_rows].mean()) / (spread or 1.0))
            if column.isna().any():
                columns.append(column.isna())
        else:
            columns += [column == value for value in seen.value_counts().index[:30]]
    return torch.from_numpy(np.stack([c.to_numpy(dtype=np.float32) for c in columns], axis=1))


def read_outcomes(column: pd.Series, task: Task) -> Tensor:
    """(N,) zeros and ones, (N,) class indices, or (N, k) labels from cells joined by "|"."""
    if task == "multiclass":
        return torch.tensor(pd.factorize(column, sort=True)[0])
    values = column.fillna("").str.get_dummies("|") if task == "multilabel" else column
    return torch.tensor(values.to_numpy(), dtype=torch.float32)


def train_base(kind: str, x: Tensor, y: Tensor, seed: int, outputs: int = 1) -> nn.Module:
    torch.manual_seed(seed)
    sizes, layers = [x.shape[1], *HIDDEN_LAYERS[kind]], []
    for before, after in pairwise(sizes):
        layers += [nn.Linear(before, after), nn.ReLU()]
    model = nn.Sequential(*layers, nn.Linear(sizes[-1], outputs))
    loss = nn.BCEWithLogitsLoss() if y.is_floating_point() else nn.CrossEntropyLoss()
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-3 if layers else 1e-2)
    for rows in torch.randint(len(y), (1500, 256)):
        optimizer.zero_grad()
        loss(model(x[rows]).squeeze(1), y[rows]).backward()
        optimizer.step()
    return model.eval()


def cases(path: Path, seed: int, most_rows: int = 60_000, task: Task = "binary") -> Iterator[Case]:
    frame = pd.read_csv(path).drop(columns="date", errors="ignore")
    return cases_of(path.name.split(".")[0], frame, seed, most_rows, task)


def cases_of(
    table: str, frame: pd.DataFrame, seed: int, most_rows: int, task: Task, network: str = "mlp"
) -> Iterator[Case]:
    """30% of the rows train each base model, 40% fit the post-processor, 30% are the test."""
    frame = frame.sample(frac=1, random_state=seed).head(most_rows).reset_index(drop=True)
    y = read_outcomes(frame.pop("y"), task)
    outputs = int(y.max()) + 1 if task == "multiclass" else y[0].numel()
    first, second = int(0.3 * len(y)), int(0.7 * len(y))
    x = base_features(frame, first)

    def case(base: str, model: nn.Module | None, logits: Tensor) -> Case:
        fit, test = (
            Part(frame.iloc[rows].reset_index(drop=True), x[rows], logits[rows], y[rows])
            for rows in (slice(first, second), slice(second, None))
        )
        return Case(table, base, model, fit, test)

    model = train_base(network, x[:first], y[:first], seed, outputs)
    yield case(network, model, model(x).squeeze(1).detach())
    from benchmarks.boosted import base_logits  # the tests take the first case without LightGBM

    logits = base_logits(frame, y[:first].numpy(), seed, outputs)
    yield case("gbdt", None, torch.tensor(logits).float())


def figures(preds: Tensor, test: Part) -> dict[str, float]:
    """Computed in NumPy, apart from the package, so that it does not mark its own work."""
    p, y = preds.double().numpy(), test.y.double().numpy()
    clipped = p.clip(1e-4, 1 - 1e-4)

    def worst_stump(column: np.ndarray) -> float:
        below = np.bincount(np.unique(column, return_inverse=True)[1], y - p).cumsum()
        return float(np.abs(2 * below - below[-1]).max() / len(y))

    return {
        "log_loss": float(-np.log(np.where(y == 1, clipped, 1 - clipped)).mean()),
        "calibration": worst_stump(p),
        "multiaccuracy": max(worst_stump(column) for column in test.x.numpy().T),
    }
