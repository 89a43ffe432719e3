"""The adapter around the user's model, the predictor that every learner returns, and its file."""

from omnitorch._predictor.adapter import ModelAdapter
from omnitorch._predictor.checkpoint import (
    CHECKPOINT_VERSION,
    callback_key,
    checkpoint_version,
    is_checkpoint,
    read_checkpoint,
)
from omnitorch._predictor.evaluation import evaluating
from omnitorch._predictor.file import read_file
from omnitorch._predictor.fingerprints import fingerprint
from omnitorch._predictor.frames import FrameReader
from omnitorch._predictor.framing import learn_reader
from omnitorch._predictor.plain import PlainReader
from omnitorch._predictor.predictor import Head, Predictor, in_chunks
from omnitorch._predictor.scoring import read_rows, score_batch

__all__ = [
    "CHECKPOINT_VERSION",
    "FrameReader",
    "Head",
    "ModelAdapter",
    "PlainReader",
    "Predictor",
    "callback_key",
    "checkpoint_version",
    "evaluating",
    "fingerprint",
    "in_chunks",
    "is_checkpoint",
    "learn_reader",
    "read_checkpoint",
    "read_file",
    "read_rows",
    "score_batch",
]
