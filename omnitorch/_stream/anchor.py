"""An anchor that follows drift: Kalman filters on top of the base model, mixed by fixed share."""

import math
from dataclasses import dataclass, fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np
import torch

from omnitorch._game import LARGEST_LOGIT, Moments, as_doubles, clipped
from omnitorch._stream.filters import FILTERS, Filters
from omnitorch._stream.lag import Lag

_MOST_FEATURES = 128
"""A filter's time grows with the square of its inputs, so more are folded into this many."""
_SWITCH_RATE = 1e-4
"""Fixed share: the chance, in each row, that another filter has become the best."""
_TEMPERING = -1 / 3
"""A batch's rows err together, so its evidence is scaled by its size to this power."""
_STEP_ROWS, _MOST_MASS = 128, 1024.0
"""A larger update is replayed in steps, and no step counts for more rows than this."""
_GATHERED_ROWS, _REMEMBERED_ROWS = 32, 20_000
"""The features' moments move after so many rows, and forget over so many."""
_NEW_SCALE = 0.05
"""An update with more than this share in the moments is learnt on the scale that it sets."""


class AnchorInputs(NamedTuple):
    features: np.ndarray  # (N, d) doubles, folded
    inputs: np.ndarray  # (N, 2 + d): 1, the base logit and the standardised features


@dataclass
class MovingAnchor:
    """It starts at the base model. The fields are part of the file format.

    The weight of the base logit is learnt like any other, so a model that has broken fades.
    """

    filters: Filters
    lag: Lag
    moments: Moments
    shares: np.ndarray  # (K,)
    signs: np.ndarray  # for folding; empty if the features are few
    gathered: np.ndarray  # room for rows that the moments have yet to take in
    waiting: int = 0
    rows: int = 0

    def __post_init__(self) -> None:
        self._mixture = self.shares.dot(self.filters.means)

    @classmethod
    def start(cls, features: int) -> "MovingAnchor":
        width = min(features, _MOST_FEATURES)
        filters = Filters.at_base_model(width)
        return cls(
            filters,
            Lag.starting_at(filters.means),
            Moments(np.zeros(width), np.zeros(width)),
            shares=np.full(FILTERS, 1 / FILTERS),
            signs=np.random.default_rng(0).choice([-1.0, 1.0], features * (features > width)),
            gathered=np.zeros((2 * _GATHERED_ROWS, width)),
        )

    def read(self, logits: np.ndarray, features: np.ndarray) -> AnchorInputs:
        features = as_doubles(features)
        if len(self.signs):
            starts = np.arange(_MOST_FEATURES) * len(self.signs) // _MOST_FEATURES
            features = np.add.reduceat(features * self.signs, starts, axis=1)
        inputs = np.empty((len(logits), len(self._mixture)))
        inputs[:, 0] = 1
        inputs[:, 1] = clipped(logits, LARGEST_LOGIT)
        inputs[:, 2:] = self.moments.standardize(features)
        return AnchorInputs(features, inputs)

    def logits(self, rows: AnchorInputs) -> np.ndarray:
        return rows.inputs.dot(self._mixture).astype(np.float32)

    def update(
        self, rows: AnchorInputs, target: np.ndarray, masses: np.ndarray, late: np.ndarray | None
    ) -> None:
        """``late`` is the forecasts, if they are not those that the stream would make now."""
        features, inputs = rows
        if self._gather(features) > _NEW_SCALE:
            inputs = np.hstack([inputs[:, :2], self.moments.standardize(features)])
        judged, age = self.filters.means, 0.0
        if late is not None:
            made = np.log(np.maximum(late, 1e-6) / np.maximum(1 - late, 1e-6))
            judged = self.lag.means_then(judged, self._mixture, inputs, made)
            age = self.lag.age
        if len(inputs) == 1:
            row, outcome, mass = inputs[0], bool(target[0]), min(float(masses[0]), _MOST_MASS)
            margins = (judged.dot(row) * (-1 if outcome else 1)).tolist()
            self._share([mass * _softplus(margin) for margin in margins], mass, age)
            self.filters.walk(mass)
            self.filters.observe_one(row, outcome, mass)
        else:
            margins = judged.dot(inputs.T) * np.where(target, -1.0, 1.0)
            self._share(np.logaddexp(0, margins).dot(masses).tolist(), float(masses.sum()), age)
            for start in range(0, len(inputs), _STEP_ROWS):
                step = slice(start, start + _STEP_ROWS)
                mass = float(masses[step].sum())
                scale = _MOST_MASS / max(mass, _MOST_MASS)
                self.filters.walk(mass * scale)
                self.filters.observe(inputs[step], target[step], masses[step] * scale)
        self._mixture = self.shares.dot(self.filters.means)

    def _share(self, losses: list[float], mass: float, age: float) -> None:
        """Fixed share: Bayes' rule, and then a little of the weight spread evenly.

        Both slow down with the outcomes' age, since the best filter of then may not be that of now.
        """
        rate, least = max(mass, 1.0) ** _TEMPERING / (1 + age), min(losses)
        pairs = zip(self.shares.tolist(), losses, strict=True)
        weights = [share * math.exp(rate * (least - loss)) for share, loss in pairs]
        spread = min(_SWITCH_RATE * max(mass, 1.0) / (1 + age), 0.5)
        kept = (1 - spread) / sum(weights)
        self.shares = np.array([kept * weight + spread / FILTERS for weight in weights])

    def _gather(self, features: np.ndarray) -> float:
        """Let the moments see these rows. Gives the share that new rows have just taken in them."""
        if len(features) < _GATHERED_ROWS:
            start, self.waiting = self.waiting, self.waiting + len(features)
            self.gathered[start : self.waiting] = features
            if self.waiting < min(self.rows, _GATHERED_ROWS):
                return 0.0
            features, self.waiting = self.gathered[: self.waiting], 0
        rows = self.rows + len(features)
        share = len(features) / rows
        if self.rows < _GATHERED_ROWS <= rows:  # the rows before were too few to tell a wild value
            self.moments, share = Moments(), 1.0
        self.rows = min(rows, _REMEMBERED_ROWS)
        self.moments = self.moments.merged(
            Moments.of(self.moments.without_outliers(features)), share
        )
        return share

    def state(self) -> dict[str, Any]:
        return _as_tensors(self)

    @classmethod
    def restore(cls, state: dict[str, Any]) -> "MovingAnchor":
        kinds = {"filters": Filters, "lag": Lag, "moments": Moments}
        parts = {name: kind(**_as_arrays(state[name])) for name, kind in kinds.items()}
        return cls(**_as_arrays(state) | parts)


def _softplus(value: float) -> float:
    return max(value, 0.0) + math.log1p(math.exp(-abs(value)))


def _as_tensors(value: Any) -> Any:
    if is_dataclass(value):
        return {own.name: _as_tensors(getattr(value, own.name)) for own in fields(value)}
    return torch.from_numpy(value) if isinstance(value, np.ndarray) else value


def _as_arrays(state: dict[str, Any]) -> dict[str, Any]:
    return {k: v.numpy().copy() if isinstance(v, torch.Tensor) else v for k, v in state.items()}
