"""Data frames and table files, read by name: one encoder for Python and the command line."""

from omnitorch._frames.arrays import read_column
from omnitorch._frames.column import (
    BLANKS,
    EXACT_IN_DOUBLE,
    PADDING,
    Column,
    Kind,
    Scale,
    joined,
    spelling,
    tidied,
)
from omnitorch._frames.encoder import AS_CATEGORY, EncodedFrame, Encoder, by_name
from omnitorch._frames.fields import (
    DATE,
    MISSING,
    Bands,
    Calendar,
    Category,
    Coded,
    Logit,
    Number,
    Numeric,
    Periods,
    Scaled,
    Score,
)
from omnitorch._frames.frame import Frame, frame_of, is_frame
from omnitorch._frames.ids import apart, hash_ids
from omnitorch._frames.learning import Tell, check_group_count, learn_feature, learn_group
from omnitorch._frames.matrix import Matrix, MatrixField
from omnitorch._frames.order import RowOrder
from omnitorch._frames.positions import Positions
from omnitorch._frames.style import Style
from omnitorch._frames.written import NO_NUMBER, NUMBER, fitting_marks, matches, parse_numbers

__all__ = [
    "AS_CATEGORY",
    "BLANKS",
    "DATE",
    "EXACT_IN_DOUBLE",
    "MISSING",
    "NO_NUMBER",
    "NUMBER",
    "PADDING",
    "Bands",
    "Calendar",
    "Category",
    "Coded",
    "Column",
    "EncodedFrame",
    "Encoder",
    "Frame",
    "Kind",
    "Logit",
    "Matrix",
    "MatrixField",
    "Number",
    "Numeric",
    "Periods",
    "Positions",
    "RowOrder",
    "Scale",
    "Scaled",
    "Score",
    "Style",
    "Tell",
    "apart",
    "by_name",
    "check_group_count",
    "fitting_marks",
    "frame_of",
    "hash_ids",
    "is_frame",
    "joined",
    "learn_feature",
    "learn_group",
    "matches",
    "parse_numbers",
    "read_column",
    "spelling",
    "tidied",
]
