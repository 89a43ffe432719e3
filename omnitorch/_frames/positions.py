"""A tensor in the place of a frame, read with operations that export."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from omnitorch._core import tracing
from omnitorch._frames.column import number_in
from omnitorch._frames.encoder import EncodedFrame, Encoder
from omnitorch._frames.fields import Bands, Category, Coded, Scaled
from omnitorch._frames.matrix import Matrix

_Read = Callable[[Tensor], Tensor]


class Positions:
    """Reads the fit's columns in their order, or else the encoder's `Matrix`.

    Attributes:
        width: The tensor's.
        lost: The columns of which a matrix holds less than the frame does.
    """

    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder
        self.lost: list[str] = []
        self._offsets: Tensor | None = None
        self._flags: Tensor | None = None
        if encoder.matrix is not None:
            self._plan_matrix(encoder.matrix)
            return
        self.width = len(encoder.columns)
        places = {name: place for place, name in enumerate(encoder.columns)}
        self._places = torch.tensor([places[f.name] for f in encoder.numbers], dtype=torch.int64)
        if any(offsets := [getattr(own, "offset", 0) for own in encoder.numbers]):
            self._offsets = torch.tensor([min(offset, 2**63 - 1) for offset in offsets])
        self._codes = [_coder(own, places[own.name]) for own in encoder.categories]
        self._groups = [_coder(own, places[own.name]) for own in encoder.groups]

    def _plan_matrix(self, matrix: Matrix) -> None:
        """A number that the matrix lacks is read from, and flagged by, an added column of ones."""
        self.width, self._groups = matrix.edges[-1], []
        scaled = {f.name: (f, start) for f, start in matrix.placed if isinstance(f, Scaled)}
        coded = {f.name: (f, start) for f, start in matrix.placed if isinstance(f, Coded)}
        zeros, ones, pairs = self.width, self.width + 1, []
        for own in self.encoder.numbers:
            if own.name in scaled:
                field, start = scaled[own.name]
                pairs.append((start, start + 1 if field.flag else zeros))
            else:
                pairs += [(ones, ones)] * len(own.titles)
                self.lost.append(own.name)
        self._places, self._flags = torch.tensor(pairs, dtype=torch.int64).reshape(-1, 2).T
        self._codes = []
        for category in self.encoder.categories:
            indicated, start = coded.get(category.name, (Category(category.name, []), 0))
            places = {level: code for code, level in enumerate(category.levels)}
            codes = [places.get(level, -1) for level in indicated.levels]
            self._codes.append(partial(_indicated, start, torch.tensor(codes, dtype=torch.int64)))
            if not set(places) <= set(indicated.levels):
                self.lost.append(category.name)

    def encode(self, x: Tensor) -> EncodedFrame:
        table = x[:, None] if x.ndim == 1 else x
        if self._flags is not None:
            zeros = table.new_zeros(table.shape[0], 1)
            table = torch.cat([table, zeros, zeros + 1], dim=1)
        numbers = table.index_select(1, self._places.to(x.device))
        if self._offsets is not None:
            wide = numbers.double() if numbers.is_floating_point() else numbers
            numbers = wide - self._offsets.to(x.device)
        numbers = numbers.double() if self.encoder.double else numbers.float()
        if self._flags is not None:
            gaps = table.index_select(1, self._flags.to(x.device)) > 0
            numbers = numbers.masked_fill(gaps, torch.nan)
        none = numbers.new_zeros((table.shape[0], 0), dtype=torch.int64)
        codes = [read(table) for read in self._codes]
        groups = [
            (read(table)[:, None] == torch.arange(width, device=x.device)).float()
            for read, width in zip(self._groups, self.encoder.group_widths, strict=True)
        ]
        return EncodedFrame(
            self.encoder,
            numbers,
            torch.stack(codes, dim=1) if codes else none,
            torch.cat(groups, dim=1) if groups else none.float(),
            x,
        )


def _coder(field: Coded, place: int) -> _Read:
    if isinstance(field, Bands):
        return partial(_band, place, torch.tensor(field.cuts, dtype=torch.float64), field.gap_code)
    keys = torch.tensor([number_in(label) for label in field.labels], dtype=torch.float64)
    keys, codes = keys.sort()
    known = ~keys.isnan()
    return partial(_level, place, keys[known], codes[known], field.find(""))


def _alike(x: Tensor, place: int, known: Tensor) -> tuple[Tensor, Tensor]:
    """In the column's precision, in which a float32 0.1 equals the fit's 0.1."""
    values = x[:, place] if x.dtype in (torch.float32, torch.float64) else x[:, place].double()
    return values.contiguous(), known.to(values.dtype).to(x.device)


def _band(place: int, cuts: Tensor, gap_code: int, x: Tensor) -> Tensor:
    values, cuts = _alike(x, place, cuts)
    return (values[:, None] > cuts).long().sum(1).masked_fill(values.isnan(), gap_code)


def _level(place: int, keys: Tensor, codes: Tensor, gap_code: int, x: Tensor) -> Tensor:
    values, keys = _alike(x, place, keys)
    found = torch.full_like(values, -1, dtype=torch.int64)
    if count := keys.shape[0]:
        below = _count_below(keys, values) if tracing() else torch.searchsorted(keys, values)
        nearest = below.clamp(max=count - 1)
        found = torch.where(keys[nearest] == values, codes.to(x.device)[nearest], found)
    return found.masked_fill(values.isnan(), gap_code)


def _count_below(keys: Tensor, values: Tensor) -> Tensor:
    """``torch.searchsorted``, which ONNX lacks, by bisection."""
    count = torch.zeros_like(values, dtype=torch.int64)
    for power in reversed(range(int(keys.shape[0]).bit_length())):
        tried = (count + 2**power).clamp(max=keys.shape[0])
        count = torch.where(keys[tried - 1] < values, tried, count)
    return count


def _indicated(start: int, codes: Tensor, x: Tensor) -> Tensor:
    indicators = x[:, start : start + codes.shape[0]].long()
    return (indicators * (codes.to(x.device) + 1)).sum(1) - 1
