"""Learning a `FrameReader` from the frames of a fit, or from the first of a stream."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import ALONE, Ranks, together
from omnitorch._data import Flattener
from omnitorch._frames import (
    Category,
    Column,
    EncodedFrame,
    Encoder,
    Frame,
    Style,
    Tell,
    is_frame,
    joined,
    read_column,
    tidied,
)
from omnitorch._messages import TableError, listed, quoted, warn
from omnitorch._predictor.estimators import owner, takes_frames
from omnitorch._predictor.frames import FrameReader

_SPARE_LEVELS = 32
"""How many levels a stream's category may gain after the first batch."""
_FEWEST_FOR_BANDS = 100


@dataclass(frozen=True)
class Wanted:
    """What the user's arguments ask of a frame."""

    code: Mapping[str, Any]
    """The user's code that reads ``x``, by role."""
    featured: bool
    groups: Mapping[str, Any]
    """The group columns' names, each with the Series that stood for it, if one did."""
    flatten: bool


def learn_reader(
    wanted: Wanted,
    parts: list[Any],
    *,
    ids: str | None = None,
    ranks: Ranks = ALONE,
    tell: Tell = warn,
    partial: bool = False,
) -> tuple[FrameReader, list[EncodedFrame]]:
    """The same reader on every rank, from all ranks' frames; and this rank's, as it reads them."""
    if isinstance(parts[0], EncodedFrame):
        reader = FrameReader(parts[0].encoder, wanted.featured, None, {})
    else:
        reader = _from_frames(wanted, parts, ids, ranks, tell, partial)
    with together(ranks):
        encoded = [reader.read(part) for part in parts]
    if wanted.flatten and wanted.featured:
        reader.flattener = ranks.first(lambda: _flattener(reader.encoder, encoded))
    return reader, encoded


def _from_frames(
    wanted: Wanted, frames: list[Frame], ids: str | None, ranks: Ranks, tell: Tell, partial: bool
) -> FrameReader:
    names: list[str] = ranks.first(lambda: frames[0].names)
    columns = [name for name in names if name != ids]
    plain = not all(map(takes_frames, wanted.code.values()))
    with together(ranks):
        for frame in frames:
            frame.require([*names, *wanted.groups])
        _check_groups(wanted.groups, frames, ids, ranks, partial)
        converts = (plain or not wanted.featured) and all(
            isinstance(frame.select(columns).plain(), Tensor) for frame in frames
        )
    converts = not ranks.sum(torch.tensor(int(not converts)))

    def read(name: str) -> Column:
        with together(ranks):
            own = joined([frame.column(name) for frame in frames], name)
        return joined(ranks.gather(own), name)

    options = {"features": wanted.featured, "partial": partial}
    encoder = Encoder.learn(columns, read, tell, groups=list(wanted.groups), **options)
    if not wanted.featured:
        encoder = replace(encoder, numeric=converts and _are_numbers(encoder, read))
    if partial:
        growing = [own for own in encoder.groups + encoder.categories if isinstance(own, Category)]
        encoder = replace(encoder, room={f.name: len(f.labels) + _SPARE_LEVELS for f in growing})
    estimated = {
        role: _columns_of(code, names) or columns
        for role, code in wanted.code.items()
        if takes_frames(code)
    }
    handed = ("tensor" if converts else "frame") if plain else None
    style = ranks.first(lambda: Style.of(frames[0])) if estimated or handed == "frame" else None
    return FrameReader(encoder, wanted.featured, handed, estimated, style=style)


def _are_numbers(encoder: Encoder, read: Any) -> bool:
    """Polars converts a frame with dates to numbers, but a group of dates has no such form."""
    return all(read(group.name).kind != "date" for group in encoder.groups)


def _columns_of(estimator: Any, names: list[str]) -> list[str]:
    """Those that it was trained on, in that order, if it says so and the frame has them."""
    own = owner(estimator)
    trained = getattr(own, "feature_names_in_", getattr(own, "feature_names_", None))
    # LightGBM writes a name's spaces as underscores, and reads any frame by position.
    known = {name.replace(" ", "_"): name for name in names} | {name: name for name in names}
    trained = [] if trained is None else list(map(str, trained))
    missing = [name for name in trained if name not in known]
    if 0 < len(missing) < len(trained):
        raise TableError(
            f"the frame has no column {listed(missing)}, which the {type(own).__name__} was "
            f"trained on; its columns are {listed(names)}"
        )
    return [] if missing else [known[name] for name in trained]


def _check_groups(
    groups: Mapping[str, Any], frames: list[Frame], ids: str | None, ranks: Ranks, partial: bool
) -> None:
    if ids in groups:
        raise TableError(f"column {quoted(ids)} cannot be both the ids and a group")
    whole = (len(frames), ranks.count, partial) == (1, 1, False)
    for name, given in groups.items():
        column = frames[0].column(name)
        if whole and given is not None and _differ(column, read_column(given, name)):
            raise TableError(f"the group {quoted(name)} differs from the frame's column: {BY_NAME}")
        few = partial and column.kind == "number" and len(column.values) < _FEWEST_FOR_BANDS
        if few and not np.isin(column.present(), (0, 1)).all():
            raise TableError(
                f"the group column {quoted(name)} holds numbers, whose bands take a first batch "
                f"of {_FEWEST_FOR_BANDS} rows; if they are codes, give it a categorical type"
            )


def _differ(own: Column, given: Column) -> bool:
    """Whether a Series is not the column whose name it has kept, as ``frame.age > 65`` is not."""
    own, given = tidied(own), tidied(given)
    if len(own.values) != len(given.values):  # it may be from the table before a split
        return not set(own.labels) <= set(given.labels)
    return own.labels != given.labels


def _flattener(encoder: Encoder, parts: list[EncodedFrame]) -> Flattener:
    numbers, codes = (
        own[0] if len(own) == 1 else torch.cat(own)
        for own in ([part.numbers for part in parts], [part.codes for part in parts])
    )
    spare = [range(len(own.levels), encoder.room_of(own)) for own in encoder.categories]
    return Flattener.fit(numbers, codes, spare=spare if encoder.room else None)


BY_NAME = (
    "the predictor needs the groups of new rows too, so make them columns of the frame and pass "
    'their names, as in groups=["sex"], or pass a callable from x to (N, K) values in [-1, 1]'
)


def named_groups(groups: Any) -> dict[str, Any]:
    """`Wanted.groups` from names, or from named columns as `audit` takes them."""
    if is_frame(groups):
        frame = Frame(groups)
        return {name: frame.series(name) for name in frame.names}
    if isinstance(groups, Mapping):
        return {str(getattr(own, "name", None) or key): own for key, own in groups.items()}
    groups = sorted(groups, key=str) if isinstance(groups, set | frozenset) else groups
    lone = isinstance(groups, str) or (hasattr(groups, "name") and not hasattr(groups, "get_loc"))
    items = [groups] if lone or not hasattr(groups, "__iter__") else list(groups)
    names = [own if isinstance(own, str) else getattr(own, "name", None) for own in items]
    if not all(isinstance(name, str) and name for name in names):
        raise TypeError(f"groups must be a callable or the names of columns: {BY_NAME}")
    return {
        str(name): None if isinstance(own, str) else own
        for name, own in zip(names, items, strict=True)
    }


def refuse_named_groups(groups: Mapping[str, Any], x: Any) -> None:
    raise TypeError(f"groups names {listed(groups)}, but x is a {type(x).__name__}: {BY_NAME}")
