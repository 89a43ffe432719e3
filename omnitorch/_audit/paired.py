"""An upper confidence bound on regret, from the differences in loss on the same rows.

Every proper loss is a mixture of the V-shaped ones, each of which acts above a cut v. So the regret
is bounded at each cut of a grid, against each rival, and then for the worst mixture of cuts.
"""

import numpy as np
import torch
from torch import Tensor

from omnitorch._audit.intervals import score_margin
from omnitorch._audit.null import Null
from omnitorch._audit.simulation import quantile_cells
from omnitorch._audit.units import Units
from omnitorch._measures import Levels, Tests, envelope_at_half, loss_below

_CUTS = 24  # evenly spaced, and as many again at the quantiles of each model


def paired_bound(
    null: Null,
    bundles: Units,
    models: list[tuple[Tensor, Levels]],
    families: list[Tests],
    level: float,
) -> float:
    """Of the first model: against the others, constants, and rules on one of the groups."""
    rows, mass = null.rows, bundles.sums(null.rows.mass)
    quantiles = np.concatenate([quantile_cells(levels, _CUTS) for _, levels in models])
    places = np.union1d(np.linspace(0, 1, _CUTS + 1), quantiles)
    # The loss jumps at a prediction that many rows share, so both sides of each are cuts.
    cuts = torch.from_numpy(np.union1d(places, np.nextafter(places, 0)))

    def centred(sums: Tensor) -> Tensor:
        return sums - mass[:, None] * (sums.sum(0) / null.total)

    def losses(scores: Tensor) -> Tensor:
        """(bundles, cuts): `loss_below` in each bundle."""
        cells = torch.bucketize(scores.double().contiguous(), cuts)
        ones, both = (bundles.table(cells, len(cuts), own) for own in (rows.positives, rows.mass))
        return (ones.cumsum(1) - cuts * both.cumsum(1)).double()

    own, *others = (losses(scores) for scores, _ in models)
    # A simple rule's loss is Σ (y − v) over the rows on which it does not act.
    ones, both = (_sides(bundles, families, amounts) for amounts in (rows.positives, rows.mass))
    regrets = [own.sum(0) - ones.sum(0)[:, None] + cuts * both.sum(0)[:, None]]
    variances = [_squared_gaps(centred(own), centred(ones), centred(both), cuts)]
    for other, (_, levels) in zip(others, models[1:], strict=True):
        regrets.append((own - other).sum(0, keepdim=True) + _between(levels, cuts.numpy(), -1))
        variances.append(centred(own - other).square().sum(0, keepdim=True))
    regret = torch.cat(regrets) + _between(models[0][1], cuts.numpy(), 1)
    step = max(_typical(rows.mass), _typical(null.units.sums(rows.residuals)))
    variance = torch.cat(variances) * bundles.count / max(bundles.count - 1, 1)
    upper = regret + score_margin(variance, step, level / (len(regret) * len(places)))
    return 4 * float(envelope_at_half(cuts.numpy(), upper.numpy(), np.zeros(())).max()) / null.total


def _sides(bundles: Units, families: list[Tests], amounts: Tensor) -> Tensor:
    """(bundles, 2 + 2 groups): the amounts in all rows, in each group, and outside of those."""
    whole = bundles.sums(amounts)[:, None]
    inside = [whole]
    for family in families:
        if family.values.ndim == 1:
            inside.append(bundles.table(family.values, len(family.names), amounts))
        else:
            kept = family.indicators().nonzero()[:, 0].tolist()
            inside += [bundles.sums(amounts * family.values[:, own])[:, None] for own in kept]
    return torch.cat([*inside, whole - torch.cat(inside, 1)], 1)


def _squared_gaps(own: Tensor, ones: Tensor, both: Tensor, cuts: Tensor) -> Tensor:
    """(rules, cuts): Σ over bundles of (own − (ones − cut · both))², without that large array."""
    first, mixed, second = (
        (a * b).sum(0)[:, None] for a, b in ((ones, ones), (ones, both), (both, both))
    )
    theirs = first - 2 * cuts * mixed + cuts**2 * second
    return (own.square().sum(0) - 2 * (ones.T @ own - cuts * (both.T @ own)) + theirs).clamp(min=0)


def _between(levels: Levels, cuts: np.ndarray, sign: int) -> Tensor:
    """For each cut, how far sign × the loss rises above its chords to the cuts beside it."""
    cells = np.searchsorted(cuts, levels.values)
    chords = np.interp(levels.values, cuts, loss_below(levels, cuts))
    above = np.cumsum(levels.positives) - levels.values * np.cumsum(levels.mass) - chords
    rises = np.maximum(sign * above, sign * (above - levels.residuals))
    highest = np.zeros(len(cuts) + 1)
    np.maximum.at(highest, cells, np.where(cuts[cells] == levels.values, 0, rises))
    return torch.from_numpy(np.maximum(highest[:-1], highest[1:]))


def _typical(terms: Tensor) -> float:
    """The size of the terms that make up most of their sum of squares."""
    squares = terms.square()
    return float(squares @ terms.abs()) / (float(squares.sum()) or 1.0)
