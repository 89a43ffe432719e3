"""Sizes beyond which a table is refused. docs/command-line.md states them."""

COLUMNS = 10_000
CELL_CHARACTERS = 100_000
LINE_CHARACTERS = 4 * 2**20
