"""``omnitorch predict``: a saved predictor and a table in, probabilities and decisions out."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import torch
from tqdm import tqdm

import omnitorch as ot
from omnitorch._cli.arguments import UsageError
from omnitorch._messages import counted, note, quoted
from omnitorch._tables import (
    Category,
    Encoder,
    Table,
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
    encoder = Encoder.of(predictor)
    categories = {field.name: field for field in encoder.fields if isinstance(field, Category)}
    unseen = dict.fromkeys(categories, 0)
    chunks = read_chunks(
        arguments.table,
        [*encoder.names, *cost_columns, *(arguments.keep or [])],
        others=arguments.keep is None,
        encoding=arguments.encoding,
        decimal=arguments.decimal,
    )
    names: list[str] = []
    with tqdm(desc="predicting", unit=" rows", unit_scale=True, delay=2) as progress:
        for chunk in chunks:
            for table in chunk.split(max(1, _MATRIX_CELLS // encoder.edges[-1])):
                with torch.no_grad():
                    probs = predictor(torch.from_numpy(encoder.encode(table)))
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
                    unseen[name] += int((field.codes(table) < 0).sum())
                progress.update(len(table))
    if found := [f"{quoted(name)} in {counted(n, 'row')}" for name, n in unseen.items() if n]:
        note(f"categories that were rare or unseen in the fit count as other: {', '.join(found)}")


def _free(name: str, taken: list[str]) -> str:
    """A name for a new column that does not hide one of the input's."""
    used, free = set(map(fold, taken)), name
    while fold(free) in used:
        free = f"omnitorch_{free}"
    if free != name:
        note(f"the table already has a column {quoted(name)}, so the new one is {quoted(free)}")
    return free
