"""What has been forecast and what came of it, on its way to APCAL and to the running log-losses."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from omnitorch._game import OnlineGame

_CLIP = 1e-4


@dataclass
class LogLosses:
    """Weighted sums over the rows so far."""

    predictions: float = 0.0
    base_model: float = 0.0


class Record(NamedTuple):
    """Rows with their outcomes. The order of the fields is part of the file format."""

    logits: np.ndarray  # the base model's
    scores: np.ndarray  # under APCAL's current weights
    functions: np.ndarray
    preds: np.ndarray
    target: np.ndarray  # boolean
    masses: np.ndarray  # doubles


def joined(records: list[Record]) -> Record:
    if len(records) == 1:
        return records[0]
    return Record(*map(np.concatenate, zip(*records, strict=True)))


def settle(record: Record, game: OnlineGame, sums: LogLosses) -> None:
    """Play the rows as one round of the game, and add up their log-losses."""
    logits, scores, functions, preds, target, masses = record
    missed = target - preds
    game.update(scores, functions, preds, missed * masses, float(masses.sum()))
    base = np.logaddexp(0, np.where(target, -logits, logits))
    sums.predictions -= float(masses.dot(np.log(np.maximum(1 - np.abs(missed), _CLIP))))
    sums.base_model += float(masses.dot(np.minimum(base, -math.log(_CLIP))))
