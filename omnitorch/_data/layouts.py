"""One batch in any layout: finding its parts, and taking some of its rows."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Number
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import checks, digest
from omnitorch._data.classes import TASK_ADVICE
from omnitorch._data.inputs import as_inputs
from omnitorch._data.targets import TargetReader
from omnitorch._frames import Frame, RowOrder, hash_ids
from omnitorch._messages import TableError

_KEYS = {
    "target": ("labels", "label", "target", "targets", "y"),
    "weights": ("weights", "weight", "sample_weight", "sample_weights"),
    "scores": ("scores", "score"),
}
_NOTHING: Mapping[str, Any] = MappingProxyType({})
TUPLE_ADVICE = (
    "the last part of a tuple is the target and the others are inputs, so give row weights "
    'as weights= or in a dict {"x": x, "y": y, "weights": w}'
)


class Batch(NamedTuple):
    """Checked parts with the same number of rows. Any of them may be None."""

    x: Any
    target: Tensor | None
    weights: Tensor | None
    scores: Any
    ids: Tensor | None = None

    @property
    def rows(self) -> int:
        return 0 if self.target is None else len(self.target)


@contextmanager
def numbering(numbers: Tensor | range) -> Iterator[None]:
    """Make an error about a row of a batch name that row's place in the data."""
    try:
        yield
    except ValueError as error:
        found = re.search(r"(?<= in row )\d+", str(error))
        if found and type(error) in (ValueError, TableError) and int(found[0]) < len(numbers):
            before, after = found.string[: found.start()], found.string[found.end() :]
            error.args = (f"{before}{int(numbers[int(found[0])])}{after}",)
        raise


def parts_of(raw: Any, *, labelled: bool = True) -> dict[str, Any]:
    """The fields of `Batch` that a batch or a row holds, as they are."""
    if isinstance(raw, Mapping):
        rest = dict(raw)
        parts = {role: rest.pop(key) for role in _KEYS if (key := _key(raw, role))}
        if labelled and "target" not in parts:
            raise ValueError(
                f"a dict needs its target under one of the keys {', '.join(_KEYS['target'])}, "
                f"but this one has the keys {', '.join(map(str, raw))}"
            )
        return {"x": rest["x"] if list(rest) == ["x"] else rest or None, **parts}
    several = isinstance(raw, tuple | list) and len(raw) > 1
    if several and (labelled or is_column(raw[-1])):
        return {"x": raw[0] if len(raw) == 2 else tuple(raw[:-1]), "target": raw[-1]}
    if labelled:
        raise ValueError(
            "the data has no target: it must come as (x, y), (x1, x2, ..., y) or a dict, "
            f"not as a lone {type(raw).__name__}"
        )
    lone = isinstance(raw, tuple | list) and len(raw) == 1 and not isinstance(raw[0], str)
    return {"x": raw[0] if lone else raw}


def split_batch(
    raw: Any,
    targets: TargetReader,
    *,
    labelled: bool = True,
    given: Mapping[str, Any] = _NOTHING,
    collated: bool = True,
) -> Batch:
    """Check a batch. Unless ``labelled``, it need not have a target, and any it has is ignored.

    ``given`` has more of its parts. Its ``ids`` may be the name of a column or of a key.
    ``collated`` says that a loader may have made it, rather than the user.
    """
    ids = given.get("ids")
    if isinstance(ids, str) and isinstance(raw, Mapping) and ids in raw:
        raw, given = {k: v for k, v in raw.items() if k != ids}, {**given, "ids": raw[ids]}
    # The target of k outputs does not show in its shape, but as one part more than the inputs.
    spare = targets.task != "binary" and _holds_inputs(raw) and len(raw) > targets.inputs
    parts = parts_of(raw, labelled=labelled or spare)
    if collated and targets.task != "binary" and _is_transposed(parts.get("target")):
        parts["target"] = torch.stack(parts["target"], dim=1)
    if twice := [name for name in given if parts.get(name) is not None]:
        raise given_twice(twice[0])
    order = RowOrder(parts.pop("x"), "x")
    x, parts = (
        as_inputs(order.leader),
        {k: order.align(v, k) for k, v in {**parts, **given}.items()},
    )
    if isinstance(parts.get("ids"), str):
        x, parts["ids"] = _named_ids(x, parts["ids"])
    others = columns(parts, targets)  # first, since a frame of scores may name the classes
    try:
        target = targets(parts["target"]) if labelled else None
    except ValueError as error:
        if isinstance(raw, Mapping) or len(raw) == 2:
            raise
        raise ValueError(f"{error}; {TUPLE_ADVICE}") from None
    batch = Batch(x, target, **others)
    try:
        checks.same_length(**leaves_of(batch.x, "x"), **dict(list(batch._asdict().items())[1:]))
    except ValueError as error:
        if collated and labelled and targets.task == "binary":
            error.add_note(f"If this is one row and not a batch: {TASK_ADVICE}")
        raise
    return batch


def _is_transposed(target: Any) -> bool:
    """Whether torch has collated each row's list, which gives a tensor for each label."""
    return _holds_inputs(target) and isinstance(target[0], Tensor) and target[0].ndim == 1


def given_twice(name: str) -> ValueError:
    return ValueError(f"{name} are given twice: in the batches and as {name}=")


def _named_ids(x: Any, name: str) -> tuple[Any, Any]:
    """The inputs and their ids. A frame keeps the column, which its reader passes over."""
    if isinstance(x, Frame):
        return x, x.series(name)
    if isinstance(x, Mapping) and name in x:
        return as_inputs({key: part for key, part in x.items() if key != name}), x[name]
    raise ValueError(
        f"ids={name!r} names no column of a frame and no key of a dict: x is a {type(x).__name__}"
    )


def like(raw: Any, batch: Batch) -> Any:
    """The inverse of `split_batch`: the batch in the layout that ``raw`` has."""
    if not isinstance(raw, Mapping):
        return [batch.x, batch.target] if len(raw) == 2 else [*batch.x, batch.target]
    parts = {_key(raw, role): getattr(batch, role) for role in _KEYS if _key(raw, role)}
    return parts | ({"x": batch.x} if raw.keys() - parts.keys() == {"x"} else batch.x or {})


def _key(raw: Mapping[str, Any], role: str) -> str | None:
    return next((key for key in _KEYS[role] if key in raw), None)


def columns(parts: Mapping[str, Any], targets: TargetReader) -> dict[str, Tensor | None]:
    """The checked ``weights``, ``scores`` and ``ids`` among these parts."""
    weights, scores, ids = parts.get("weights"), parts.get("scores"), parts.get("ids")
    scores = targets.scores(scores)
    return {
        "weights": None if weights is None else checks.as_weights(weights),
        "scores": None if scores is None else torch.atleast_1d(checks.as_tensor(scores, "scores")),
        "ids": None if ids is None else hash_ids(ids),
    }


def is_column(values: Any) -> bool:
    """Whether these could be the labels of several rows."""
    if isinstance(values, list | tuple):
        return all(isinstance(value, Number | np.generic) for value in values[:2])
    shape = tuple(getattr(values, "shape", ()))
    return bool(shape) and shape[1:] in ((), (1,))


def _holds_inputs(x: Any) -> bool:
    """Whether this is a tuple of inputs, rather than one input with a text for each row."""
    return isinstance(x, tuple | list) and bool(x) and not isinstance(x[0], str | bytes)


def leaves_of(x: Any, name: str) -> dict[str, Any]:
    """The inputs that have rows, by name."""
    if isinstance(x, Mapping) or _holds_inputs(x):
        items = x.items() if isinstance(x, Mapping) else enumerate(x)
        return {k: v for key, part in items for k, v in leaves_of(part, f"{name}[{key!r}]").items()}
    return {name: x} if isinstance(x, tuple | list) or len(getattr(x, "shape", ())) else {}


def can_take(batch: Batch) -> bool:
    """Whether `take` knows where the rows are. It does not in an object such as a graph."""
    return batch.x is None or bool(leaves_of(batch.x, "x"))


def take(x: Any, rows: Tensor | slice) -> Any:
    """Some rows of a `Batch` or of one of its parts."""
    if isinstance(x, Batch):
        return Batch(*(take(part, rows) for part in x))
    if isinstance(x, Mapping):
        return {key: take(part, rows) for key, part in x.items()}
    if _holds_inputs(x):
        return tuple(take(part, rows) for part in x)
    if isinstance(x, tuple | list):
        return x[rows] if isinstance(rows, slice) else [x[row] for row in rows.tolist()]
    if not len(getattr(x, "shape", ())):
        return x
    if isinstance(x, Tensor) and x.layout != torch.strided:
        return x.to_sparse_coo().index_select(0, torch.arange(len(x), device=x.device)[rows])
    plain = isinstance(x, Tensor) or isinstance(rows, slice)
    return getattr(x, "iloc", x)[rows if plain else torch.as_tensor(rows).numpy()]


def signature(batches: list[Batch]) -> str:
    """A digest of the batches' content."""
    leaves = [leaf for batch in batches for leaf in leaves_of(batch._asdict(), "").values()]
    leaves = [
        checks.convert(own, "x") if checks.is_sparse(own, tensors=True) else own for own in leaves
    ]
    texts = [str(np.asarray(leaf).tolist()) for leaf in leaves if not isinstance(leaf, Tensor)]
    return digest([leaf for leaf in leaves if isinstance(leaf, Tensor)], "".join(texts))
