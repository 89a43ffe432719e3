"""Telling copies of one row from rows that are equal because the table is discrete.

Copies, as from a bootstrap or from oversampling, are one piece of evidence. A discrete table's cell
holds independent rows, new rows will fall into it too, and so every fold must get to see it.
"""

import math

import torch
from torch import Tensor

from omnitorch._core import Ranks, by_output, generator_for, thinned
from omnitorch._data import Rows, View

_SAMPLE_ROWS = 1024
_EXACT_COLUMNS = 8
_COMPARED_COLUMNS = 128
_FEW_COPIES = 16
_FEWEST_MEASUREMENTS = 25
_NEARLY_ALL = 0.9
_SCORE_FACTOR = 2_147_483_647
# Less is asked if nearly all rows have as many copies, which chance would not give.
_MIXING, _EVEN_MIXING = 0.02, 0.15
"""Copies share their outcome: cells mix outcomes at most this often, relative to chance."""
_SURPRISE, _EVEN_SURPRISE = math.log(50), math.log(2)
"""A copied row is so much commoner than it would be with independent columns."""


def find_repeats(rows: Rows, ranks: Ranks) -> Tensor:
    """(N,) on the CPU: a hash that a row shares with its copies, or −1 if it has none."""
    view = rows.view
    sample = thinned(view.features, _SAMPLE_ROWS)
    centers = ranks.first(lambda: sample.nanmedian(0).values.nan_to_num()).to(sample)
    unscored = _hashes(view, centers)
    # Given scores have no rounding errors, and may be all that there is to go by.
    scores = _bits(by_output(view.logits), exact=not view.features.shape[1] + view.codes.shape[1])
    factors = _SCORE_FACTOR * torch.arange(1, len(scores) + 1)[:, None] ** 3
    hashes = (unscored + (factors * scores.cpu()).sum(0)) & (2**62 - 1)
    _, cells, counts = hashes.unique(return_inverse=True, return_counts=True)
    sizes, copied = counts[cells], torch.zeros(len(cells), dtype=torch.bool)
    if len(counts) == len(cells):
        return hashes.where(copied, -1)
    # Scores that tell equal features apart come from measurements that the fit does not see.
    measured = _has_measurements(sample) or len(counts) > _FEWEST_MEASUREMENTS * len(
        unscored.unique()
    )
    looked_up = any(len(own.unique()) >= _NEARLY_ALL * len(counts) for own in view.codes.T)
    surprises, few = _surprises(view, centers, sizes), min(_FEW_COPIES, len(cells) // 100 + 1)
    outcomes = outcome_codes(rows.target)
    for kind, small in ((sizes > 1) & (sizes <= few), True), (sizes > few, False):
        if not kind.any():
            continue
        even = bool((sizes[kind] % sizes[kind].mode().values == 0).double().mean() >= _NEARLY_ALL)
        pure = _mixing(outcomes, cells, kind) <= (_EVEN_MIXING if even else _MIXING)
        if looked_up:  # one category settles the row, as a shop does its town and its size
            copied |= kind & (pure and even and measured)
        elif pure and even and surprises[kind].median() > _EVEN_SURPRISE:
            copied |= kind
        elif pure or small:  # in doubt a few rows are kept together, which costs little
            copied |= kind & ((surprises > _SURPRISE) | measured)
    return hashes.where(copied, -1)


def outcome_codes(target: Tensor) -> Tensor:
    """(N,) on the CPU: numbers from 0, equal for rows whose outcomes are all equal."""
    outcomes = by_output(target).cpu().bool()
    factors = torch.randint(1, 2**40, (len(outcomes), 1), generator=generator_for(0))
    return (outcomes * factors).sum(0).unique(return_inverse=True)[1]


def _hashes(view: View, centers: Tensor) -> Tensor:
    width = view.features.shape[1] + view.codes.shape[1]
    factors = torch.randint(2**40, (width,), generator=generator_for(0)).to(view.codes.device)
    hashes = []
    for features, codes in zip(view.features.split(2048), view.codes.split(2048), strict=True):
        bits = _bits(features - centers, exact=features.shape[1] <= _EXACT_COLUMNS)
        hashes.append((torch.cat([bits, codes], dim=1) * factors).sum(1))
    return torch.cat(hashes).cpu()


def _bits(values: Tensor, *, exact: bool) -> Tensor:
    """Rounding makes up for an embedding's last bits, which depend on its batch."""
    return values.float().view(torch.int32) if exact else values.bfloat16().view(torch.int16)


def _has_measurements(sample: Tensor) -> bool:
    """Whether a column has many values that are not whole, which a new row would not repeat."""
    ordered = sample[:, :_COMPARED_COLUMNS].cpu().sort(0).values
    fresh = (ordered[1:] > ordered[:-1]) & (ordered[1:].frac() != 0)
    return bool((fresh.sum(0) >= _FEWEST_MEASUREMENTS).any())


def _mixing(outcomes: Tensor, cells: Tensor, chosen: Tensor) -> float:
    shares = outcomes.bincount().double() / len(outcomes)
    cells, outcomes = cells[chosen], outcomes[chosen]
    sizes, counts = cells.bincount().unique(return_counts=True)
    by_chance = (counts * (sizes > 0) * (1 - (shares[:, None] ** sizes).sum(0))).sum()
    kinds = (cells * len(shares) + outcomes).unique() // len(shares)
    return float((kinds.bincount() > 1).sum() / by_chance.clamp(min=1e-9))


def _surprises(view: View, centers: Tensor, sizes: Tensor) -> Tensor:
    """log(how often each row occurs / how often it would with independent columns)."""
    surprises, columns = (sizes / len(sizes)).log(), slice(_COMPARED_COLUMNS)
    bits = _bits(view.features[:, columns] - centers[columns], exact=False)
    for column in (*view.codes.T.cpu(), *bits.T.cpu()):
        values = column.long() - column.min()
        surprises -= (values.bincount() / len(sizes)).log().index_select(0, values)
    return surprises
