"""The benchmark's cases: a table, its three-way split, a base model, and the test figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

import omnitorch as ot

ADULT = Path(ot.__file__).parent / "_datasets" / "adult.csv.gz"
LEARNING_RATES = {"linear": 1e-2, "mlp": 1e-3}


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


def train_base(kind: str, x: Tensor, y: Tensor, seed: int) -> nn.Module:
    torch.manual_seed(seed)
    width = x.shape[1]
    model: nn.Module = nn.Linear(width, 1)
    if kind == "mlp":
        hidden = [nn.Linear(width, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU()]
        model = nn.Sequential(*hidden, nn.Linear(128, 1))
    optimizer = torch.optim.Adam(model.parameters(), lr=LEARNING_RATES[kind])
    for rows in torch.randint(len(y), (1500, 256)):
        optimizer.zero_grad()
        nn.functional.binary_cross_entropy_with_logits(model(x[rows])[:, 0], y[rows]).backward()
        optimizer.step()
    return model.eval()


def cases(path: Path, seed: int, most_rows: int = 60_000) -> Iterator[Case]:
    """30% of the rows train each base model, 40% fit the post-processor, 30% are the test."""
    frame = pd.read_csv(path).drop(columns="date", errors="ignore")
    frame = frame.sample(frac=1, random_state=seed).head(most_rows).reset_index(drop=True)
    y = torch.tensor(frame.pop("y").to_numpy(), dtype=torch.float32)
    first, second = int(0.3 * len(y)), int(0.7 * len(y))
    x = base_features(frame, first)

    def case(base: str, model: nn.Module | None, logits: Tensor) -> Case:
        fit, test = (
            Part(frame.iloc[rows].reset_index(drop=True), x[rows], logits[rows], y[rows])
            for rows in (slice(first, second), slice(second, None))
        )
        return Case(path.name.split(".")[0], base, model, fit, test)

    network = train_base("mlp", x[:first], y[:first], seed)
    yield case("mlp", network, network(x)[:, 0].detach())
    from benchmarks.boosted import base_logits  # the tests take the first case without LightGBM

    yield case("gbdt", None, torch.tensor(base_logits(frame, y[:first].numpy(), seed)).float())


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
