"""Data frames and table files, read by name: one encoder for Python and the command line."""

from omnitorch._frames.arrays import read_column
from omnitorch._frames.column import Column, joined, tidied
from omnitorch._frames.encoder import EncodedFrame, Encoder
from omnitorch._frames.fields import Category
from omnitorch._frames.frame import Frame, frame_of, is_frame
from omnitorch._frames.ids import apart, hash_ids
from omnitorch._frames.learning import Tell
from omnitorch._frames.matrix import Matrix
from omnitorch._frames.order import RowOrder
from omnitorch._frames.positions import Positions

__all__ = [
    "Category",
    "Column",
    "EncodedFrame",
    "Encoder",
    "Frame",
    "Matrix",
    "Positions",
    "RowOrder",
    "Tell",
    "apart",
    "frame_of",
    "hash_ids",
    "is_frame",
    "joined",
    "read_column",
    "tidied",
]
