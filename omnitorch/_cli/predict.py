"""``omnitorch predict``: a saved predictor and a table in, probabilities and decisions out."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from tqdm import tqdm

import omnitorch as ot
from omnitorch._cli.arguments import UsageError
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
    read_chunks,
    read_numbers,
    write_table,
)

_MATRIX_CELLS = 2**22  # The most numbers that are encoded at once.


@dataclass(frozen=True)
class _Cost:
    """A number, or the name of a column that holds one for each row."""

    text: str

    @property
    def number(self) -> float | None:
        try:
            number = float(self.text)
        except ValueError:
            return None
        if not 0 <= number < np.inf:
            raise UsageError(f"--cost: {quoted(self.text)} is not a finite number of 0 or more")
        return number

    def of(self, table: Table) -> float | torch.Tensor:
        if (number := self.number) is not None:
            return number
        costs = read_numbers(table, self.text)
        table.refuse(self.text, ~np.isfinite(costs) | (costs < 0), "is not a cost of 0 or more")
        return torch.tensor(costs)


def run(arguments: Namespace) -> None:
    if arguments.output:
        check_output(arguments.output, [locate(arguments.table), arguments.predictor])
    write_table(_predictions(arguments), arguments.output)
    if arguments.output:
        note(f"wrote {arguments.output}")


def _predictions(arguments: Namespace) -> Iterator[pa.Table]:
    costs = {f"decision_{fp}_{fn}": (_Cost(fp), _Cost(fn)) for fp, fn in arguments.cost}
    cost_columns = [cost.text for pair in costs.values() for cost in pair if cost.number is None]
    check_file(arguments.predictor)
    predictor = ot.load(arguments.predictor)
    encoder, scored = _encoder_of(predictor), _score_columns(predictor, arguments.score)
    matrix, flat = encoder.matrix, predictor.viewer.frames is None
    fields = [*(matrix.fields if matrix else ()), *encoder.groups, *encoder.categories]
    categories = {field.name: field for field in fields if type(field) is Category}
    settled = predictor.viewer.settled
    width = 1 + (matrix.edges[-1] if matrix else 0) + (settled.features if settled else 0)
    unseen = dict.fromkeys(categories, 0)
    chunks = read_chunks(
        arguments.table,
        [*encoder.names, *scored, *cost_columns, *(arguments.keep or [])],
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
                    probs = predictor(rows.tensor if flat else rows, *scores)
                columns = [probs]
                for fp, fn in costs.values():
                    loss = ot.losses.CostSensitive(fp.of(table), fn.of(table))
                    columns.append(loss.best_response(probs).to(torch.int8))
                kept = table.names if arguments.keep is None else map(table.find, arguments.keep)
                cells = table.cells.select(list(dict.fromkeys(kept)))
                names = names or [_free(n, cells.column_names) for n in ("probability", *costs)]
                yield pa.table(
                    [*cells.columns, *(column.numpy() for column in columns)],
                    names=[*cells.column_names, *names],
                )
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


def _score_columns(predictor: ot.Predictor, name: str | None) -> list[str]:
    needed = predictor.viewer.has_base and predictor.viewer.model is None
    if needed and name is None:
        raise UsageError("the predictor was fitted with scores=: name their column with --score")
    if name is not None and not needed:
        raise UsageError("--score is only for a predictor that was fitted in Python with scores=")
    return [] if name is None else [name]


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
