"""The costs that options give, and the columns that ``omnitorch predict`` makes with them."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from omnitorch import losses
from omnitorch._cli.arguments import UsageError
from omnitorch._messages import TableError, listed, quoted
from omnitorch._predictor import Predictor
from omnitorch._tables import Table, read_numbers, read_table
from omnitorch.losses import _decide
from omnitorch.typing import Task

_ACTION = "action"


@dataclass(frozen=True)
class _Cost:
    """A number, or the name of a column that holds one for each row."""

    text: str

    @property
    def number(self) -> float | None:
        try:
            return float(self.text)
        except ValueError:
            return None

    def of(self, table: Table) -> float | Tensor:
        if (number := self.number) is not None:
            return number
        costs = read_numbers(table, self.text)
        table.refuse(self.text, ~np.isfinite(costs) | (costs < 0), "is not a cost of 0 or more")
        return torch.tensor(costs)


class _CostTable(NamedTuple):
    actions: pa.Array
    loss: losses.CostTable


class Costs:
    """What ``--cost`` and ``--cost-table`` give.

    Attributes:
        reads: The table's columns that hold costs.
    """

    def __init__(self, task: Task, arguments: Namespace) -> None:
        if arguments.cost and task == "multiclass":
            raise UsageError("--cost is for outcomes of 0 and 1; for classes, give a --cost-table")
        if arguments.cost_table and task != "multiclass":
            raise UsageError(f"--cost-table is for classes, and the task is {task}: use --cost")
        self._arguments = arguments
        self._pairs = {(fp, fn): (_Cost(fp), _Cost(fn)) for fp, fn in arguments.cost}
        self.reads = [c.text for pair in self._pairs.values() for c in pair if c.number is None]

    def pairs(self, table: Table) -> dict[tuple[str, str], losses.CostSensitive]:
        each = self._pairs.items()
        return {key: losses.CostSensitive(fp.of(table), fn.of(table)) for key, (fp, fn) in each}

    def tables(self, classes: list[Any] | None) -> dict[str, _CostTable]:
        """By the names of their files."""
        found = {}
        for path in self._arguments.cost_table:
            if (name := path.name.partition(".")[0]) in found:
                raise UsageError(f"two cost tables would both have the name {quoted(name)}")
            found[name] = _read_costs(path, classes or [], self._arguments)
        return found


def cost_name(false_positive: object, false_negative: object) -> str:
    return f"false alarm {false_positive}, miss {false_negative}"


def usual_losses(task: Task, costs: tuple[tuple[int, int], ...]) -> dict[str, losses.Loss]:
    """For a user who has given none."""
    if task == "multiclass":
        return {"error rate": losses.ZeroOne()}
    return {cost_name(*pair): losses.CostSensitive(*pair) for pair in costs}


class Answers:
    """The probabilities and the decisions that the options ask of a predictor.

    Attributes:
        reads: The table's columns that hold costs.
    """

    def __init__(self, predictor: Predictor, arguments: Namespace) -> None:
        self._task, self._classes = predictor.task, predictor.classes
        self._costs = Costs(self._task, arguments)
        self.reads, self._tables = self._costs.reads, self._costs.tables(self._classes)

    def columns(self, probs: Tensor, table: Table) -> Iterator[tuple[str, Any]]:
        yield from self._for_each_output("probability", probs)
        if self._task == "multiclass":
            yield "predicted_class", _as_array(self._classes or []).take(probs.argmax(1).numpy())
        for name, (actions, loss) in self._tables.items():
            yield f"decision_{name}", actions.take(_decide(loss, probs, self._task).long().numpy())
        for (fp, fn), costs in self._costs.pairs(table).items():
            decisions = _decide(costs, probs, self._task)
            yield from self._for_each_output(f"decision_{fp}_{fn}", decisions.to(torch.int8))

    def _for_each_output(self, name: str, values: Tensor) -> Iterator[tuple[str, Any]]:
        names = [name] if self._classes is None else [f"{name}_{own}" for own in self._classes]
        return zip(names, values.reshape(len(values), -1).T.contiguous().numpy(), strict=True)


def _as_array(names: list[Any]) -> pa.Array:
    return pa.array(names if len(set(map(type, names))) == 1 else list(map(str, names)))


def _read_costs(path: Path, classes: list[Any], arguments: Namespace) -> _CostTable:
    names = list(map(str, classes))
    reading = {"encoding": arguments.encoding, "decimal": arguments.decimal}
    table = read_table(path, [_ACTION, *names], **reading)
    known = set(map(table.find, [_ACTION, *names]))
    if len(known) <= len(names):
        raise TableError(
            f"{path} needs a column of its own for {_ACTION} and each of {listed(names)}"
        )
    actions = table.text(_ACTION).combine_chunks()
    texts = np.array(actions.to_pylist())
    first = np.isin(np.arange(len(texts)), np.unique(texts, return_index=True)[1])
    table.refuse(_ACTION, (texts == "") | ~first, "is not the name of a new action")
    costs = np.stack([read_numbers(table, name) for name in names], axis=1)
    for name, column in zip(names, costs.T, strict=True):
        table.refuse(name, ~np.isfinite(column), "is not a cost")
    return _CostTable(actions, losses.CostTable(torch.tensor(costs)))
