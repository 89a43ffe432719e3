"""``omnitorch predict``: a saved predictor and a table in, probabilities and decisions out."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from tqdm import tqdm

import omnitorch as ot
from omnitorch._cli.arguments import UsageError
from omnitorch._cli.decisions import Answers
from omnitorch._data import numbering
from omnitorch._frames import Category, Encoder
from omnitorch._messages import TableError, counted, note, quoted
from omnitorch._tables import (
    Table,
    TableSource,
    check_file,
    check_output,
    fold,
    locate,
    pair_scores,
    read_chunks,
    read_numbers,
    write_table,
)

_MATRIX_CELLS = 2**22  # The most numbers that are encoded at once.


def run(arguments: Namespace) -> None:
    if arguments.output:
        inputs = [locate(arguments.table), arguments.predictor, *arguments.cost_table]
        check_output(arguments.output, inputs)
    write_table(_predictions(arguments), arguments.output)
    if arguments.output:
        note(f"wrote {arguments.output}")


def _predictions(arguments: Namespace) -> Iterator[pa.Table]:
    check_file(arguments.predictor)
    predictor = ot.load(arguments.predictor)
    answers = Answers(predictor, arguments)
    encoder, scored = _encoder_of(predictor), _score_columns(predictor, arguments.score)
    matrix, flat = encoder.matrix, predictor.viewer.frames is None
    fields = [*(matrix.fields if matrix else ()), *encoder.groups, *encoder.categories]
    categories = {field.name: field for field in fields if type(field) is Category}
    settled = predictor.viewer.settled
    width = (matrix.edges[-1] if matrix else 0) + (settled.features if settled else 0)
    width += len(predictor.classes or [None])
    unseen = dict.fromkeys(categories, 0)
    chunks = read_chunks(
        arguments.table,
        [*encoder.names, *scored, *answers.reads, *(arguments.keep or [])],
        others=arguments.keep is None,
        encoding=arguments.encoding,
        decimal=arguments.decimal,
    )
    names: list[str] = []
    with tqdm(desc="predicting", unit=" rows", unit_scale=True, delay=2) as progress:
        for chunk in chunks:
            for table in chunk.split(max(1, _MATRIX_CELLS // width)):
                source = TableSource(table)
                with numbering(range(table.first_row, table.first_row + len(table))):
                    rows: Any = encoder.encode(source)
                    scores = [_scores(table, name, predictor.viewer.output) for name in scored]
                    given = torch.stack(scores, dim=1) if scores else None
                    probs = predictor(rows.tensor if flat else rows, given)
                titles, columns = zip(*answers.columns(probs, table), strict=True)
                kept = table.names if arguments.keep is None else map(table.find, arguments.keep)
                cells = table.cells.select(list(dict.fromkeys(kept)))
                names = names or [_free(n, cells.column_names) for n in titles]
                yield pa.table([*cells.columns, *columns], names=[*cells.column_names, *names])
                for name, field in categories.items():
                    unseen[name] += int((field.codes_of(field.read(source)) < 0).sum())
                progress.update(len(table))
    if found := [f"{quoted(name)} in {counted(n, 'row')}" for name, n in unseen.items() if n]:
        note(f"categories that were rare or unseen in the fit get no effect: {', '.join(found)}")


def _encoder_of(predictor: ot.Predictor) -> Encoder:
    frames = predictor.viewer.frames
    if frames is not None and frames.handed is None:
        return frames.encoder
    if "table" not in predictor._extras:
        raise TableError("the predictor has no column encoding: it was not fitted on a table")
    return Encoder([], matrix=predictor._matrix())


def _score_columns(predictor: ot.Predictor, names: list[str]) -> list[str]:
    needed = predictor.viewer.has_base and predictor.viewer.model is None
    if needed and not names:
        raise UsageError("the predictor was fitted with scores=: name their column with --score")
    if names and not needed:
        raise UsageError("--score is only for a predictor that was fitted in Python with scores=")
    classes = predictor.classes
    return names[-1:] if classes is None else pair_scores(names, classes, "--score")


def _scores(table: Table, name: str, output: str) -> torch.Tensor:
    """On the scale of the fit's scores."""
    scores = read_numbers(table, name)
    table.refuse(name, np.isnan(scores), "is not a score; fill it in or remove the row")
    if output == "probs":
        table.refuse(name, (scores < 0) | (scores > 1), "is not a probability, as the fit's were")
    return torch.tensor(scores)


def _free(name: str, taken: list[str]) -> str:
    """A name for a new column that does not hide one of the input's."""
    used, free = set(map(fold, taken)), name
    while fold(free) in used:
        free = f"omnitorch_{free}"
    if free != name:
        note(f"the table already has a column {quoted(name)}, so the new one is {quoted(free)}")
    return free
