"""Populations whose true probabilities are known, and ways to draw rows from them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

import omnitorch as ot

SUPPORT = 5000


@dataclass(frozen=True)
class Setting:
    title: str
    rows: int = 2000
    intercept: float = 0.0
    task: str = "binary"
    outputs: int = 1
    kept: tuple[float, float] = (1, 1)  # the chance that a row is sampled, by its first output
    only_in_group: bool = False  # whether that holds in one group alone
    spread: float = 0.0  # of log-normal weights
    cluster: int = 1  # the mean number of rows with one id
    alike: float = 0.0  # the chance that a row's outcome is drawn together with its id's


SETTINGS = {
    "plain": Setting("2,000 rows"),
    "small": Setting("100 rows", rows=100),
    "rare": Setting("2,000 rows, 1% outcome", intercept=-5.3),
    "weighted": Setting("2,000 rows, log-normal weights", spread=1.0),
    "positives": Setting("5% outcome, 1 positive in 5 kept", 4000, -3.5, kept=(1, 0.2)),
    "negatives": Setting("5% outcome, 1 negative in 10 kept", 10_000, -3.5, kept=(0.1, 1)),
    "by_group": Setting(
        "1 positive in 5 kept, in one group only", 3000, -2, kept=(1, 0.2), only_in_group=True
    ),
    "clusters": Setting("200 ids of about 10 rows", cluster=10, alike=0.7),
    "copies": Setting("500 ids of 4 copies, 3% outcome", intercept=-4, cluster=4, alike=1.0),
    "classes": Setting("5 classes", task="multiclass", outputs=5),
    "labels": Setting("4 labels, 400 ids", 2000, -2, "multilabel", 4, cluster=5, alike=0.7),
}


class Drawn(NamedTuple):
    points: np.ndarray  # of the population
    target: np.ndarray
    options: dict


class Population:
    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        self.setting, self.rng = setting, rng
        self.x, self.group = rng.normal(size=(SUPPORT, 4)), rng.integers(10, size=SUPPORT)
        slopes = rng.normal(size=(4, setting.outputs))
        self.logits = setting.intercept + 1.2 * self.x @ (slopes / np.linalg.norm(slopes, axis=0))
        self.truth = self.model()

    def model(self, scale: float = 1.0, noise: float = 0.0) -> np.ndarray:
        """(SUPPORT, k) probabilities, from the true logits after they are scaled and blurred."""
        logits = torch.tensor(scale * self.logits + noise * self.rng.normal(size=self.logits.shape))
        return (
            logits.softmax(1) if self.setting.task == "multiclass" else logits.sigmoid()
        ).numpy()

    def shaped(self, columns: np.ndarray) -> np.ndarray:
        return columns[:, 0] if self.setting.task == "binary" else columns

    def draw(self) -> Drawn:
        setting, rng, rows = self.setting, self.rng, self.setting.rows
        ids = rng.integers(rows // setting.cluster, size=rows) if setting.cluster > 1 else None

        def by_id(values: np.ndarray) -> np.ndarray:
            if ids is None:
                return values[:rows]
            together = rng.random((rows, *[1] * (values.ndim - 1))) < setting.alike
            return np.where(together, values[rows:][ids], values[:rows])

        points = by_id(rng.integers(SUPPORT, size=2 * rows))
        uniform, truth = by_id(rng.random((2 * rows, 1))), self.truth[points]
        if setting.task == "multiclass":
            target = (truth.cumsum(1)[:, :-1] < uniform).sum(1)
        else:
            target = self.shaped(uniform < truth)
        chance = np.take(setting.kept, target.reshape(rows, -1)[:, 0] == 1)
        if setting.only_in_group:
            chance = np.where(self.group[points] < 3, chance, 1)
        kept = rng.random(rows) < chance
        weights = (rng.lognormal(0, setting.spread, rows) / chance)[kept]
        options = {
            "task": setting.task,
            "weights": weights,
            "ids": None if ids is None else ids[kept],
        }
        return Drawn(points[kept], target[kept], options)

    def risk(
        self, loss: ot.losses.Loss | None, probs: np.ndarray, truth: np.ndarray | None = None
    ) -> float:
        """The expected cost of acting on these probabilities, or with no loss their log-loss."""
        truth, task = self.truth if truth is None else truth, self.setting.task
        if loss is None and task == "multiclass":
            return float(-(truth * np.log(probs)).sum(1).mean())
        if loss is None:
            return float(-(truth * np.log(probs) + (1 - truth) * np.log1p(-probs)).mean())
        if task == "multiclass":
            costs = loss.costs.numpy()
            return float((costs[(probs @ costs.T).argmin(1)] * truth).sum(1).mean())
        alarm, miss = float(loss.false_positive), float(loss.false_negative)
        acts = probs > alarm / (alarm + miss)
        return float(np.where(acts, alarm * (1 - truth), miss * truth).sum(1).mean())

    def regret(self, probs: np.ndarray, rival: np.ndarray) -> float:
        """The worst over outputs and proper losses, against the rival and the best constant."""
        target, found = np.repeat([1, 0], SUPPORT), []
        for truth, own, other in zip(self.truth.T, probs.T, rival.T, strict=True):
            rivals = np.tile(np.stack([other, np.full(SUPPORT, truth.mean())], 1), (2, 1))
            mass = np.r_[truth, 1 - truth]
            found.append(
                ot.functional.omniprediction_regret(np.tile(own, 2), target, rivals, None, mass)
            )
        return float(max(found))


def planted(
    kind: str, columns: int, rng: np.random.Generator, rows: int = 14_000, bias: float = 0.1
):
    """Predictions, outcomes, a frame, and the 4% of its rows in which the predictions are low."""
    x = rng.normal(size=(rows, columns))
    preds = 0.9 / (1 + np.exp(1.5 - 2 * x[:, 0]))
    if kind == "predictions near 30%":
        preds = 1 / (1 + np.exp(1 - x[:, 0] / 2))
    frame = pd.DataFrame(x, columns=[f"x{place}" for place in range(columns)])
    inside = (x[:, 1] > 0.84) & (x[:, 2] > 0.84)
    if kind == "off the deciles":
        inside = (x[:, 1] > 0.674) & (x[:, 2] < -0.994)
    if kind == "categorical":
        frame["x1"], frame["x2"] = rng.choice(list("abcde"), (2, rows))
        inside = ((frame.x1 == "b") & (frame.x2 == "d")).to_numpy()
    return preds, rng.random(rows) < preds + bias * inside, frame, inside
