"""Reading and writing table files, and encoding their columns as numbers."""

from omnitorch._tables.columns import read_outcomes, read_scores, read_weights
from omnitorch._tables.encoder import learn_encoder, learn_groups, other_columns
from omnitorch._tables.header import fold
from omnitorch._tables.numbers import read_numbers
from omnitorch._tables.reader import ADULT, locate, read_chunks, read_table
from omnitorch._tables.source import TableSource
from omnitorch._tables.splitting import split_rows
from omnitorch._tables.standard_input import STANDARD_INPUT
from omnitorch._tables.table import Table
from omnitorch._tables.targets import OutcomeColumns, pair_scores
from omnitorch._tables.text import check_file, find_encoding, line_blocks
from omnitorch._tables.writer import check_output, write_table

__all__ = [
    "ADULT",
    "STANDARD_INPUT",
    "OutcomeColumns",
    "Table",
    "TableSource",
    "check_file",
    "check_output",
    "find_encoding",
    "fold",
    "learn_encoder",
    "learn_groups",
    "line_blocks",
    "locate",
    "other_columns",
    "pair_scores",
    "read_chunks",
    "read_numbers",
    "read_outcomes",
    "read_scores",
    "read_table",
    "read_weights",
    "split_rows",
    "write_table",
]
