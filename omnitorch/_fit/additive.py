"""Direct tests: a weight for each quantile stump of each feature, and of the base model's logit.

Stumps are too many to earn their weights one oracle call at a time, so they are fitted together, by
ridge-penalised logistic regression. Each feature has its own penalty, chosen to maximise the
marginal likelihood (MacKay's updates), which is what lets a feature with no signal drop out.
"""

from enum import IntEnum

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored, thinned
from omnitorch._data import Rows
from omnitorch._fit.anchor import Anchor, step_length, tail_slope
from omnitorch._oracles import Encoded, Ramps

_COARSE_BINS = 16
_FINE_BINS = 192
_ROWS_FOR_FEW_BINS = 2048
_CURVATURE_ROWS = 16_384  # for each fold
_CHUNK_ROWS = 4096
_FEWEST_BINS = 4
_RAMP_VARIANCE = 0.15
_LARGEST_CHANGE = 4.0
"""The most that leaving out a fold may move a logit. One Newton step is not trusted further."""
_PENALTY_UPDATES = 4
_VARIANCE_RANGE = (1e-8, 100.0)
_POOLING, _POOLING_FOR_EACH_BLOCK = 0.25, 8.0


class _Family(IntEnum):
    """A block of coefficients shares one prior variance. A family of blocks pools its evidence."""

    SHORT = 0  # a column of at most `_SHORT_RAMPS` ramps
    CURVE = 1  # any other column's ramps
    TREND = 2  # the sum of a curve's ramps
    FREE = 3  # the anchor's trunk and the constant, whose variance stays as it starts


_SHORT_RAMPS = 2
_FIRST_VARIANCES = {_Family.SHORT: 0.05, _Family.CURVE: 0.05, _Family.TREND: 0.05, _Family.FREE: 10}
_ANCHOR_TERMS = [_Family.FREE, _Family.FREE]
_TRUNK_TERM, _CONSTANT_TERM = -2, -1


class Additive(Stored, tag="additive"):
    """A logit: the anchor, plus a piecewise-linear function of each column.

    Its input's column ``place`` is the base model's logit. ``terms`` weigh the anchor, the anchor
    without its tails, and 1.
    """

    anchor: Anchor
    ramps: Ramps
    heights: Tensor
    terms: Tensor
    place: int

    def __init__(
        self, anchor: Anchor, ramps: Ramps, heights: Tensor, terms: Tensor, place: int = -1
    ) -> None:
        super().__init__(anchor=anchor, ramps=ramps, heights=heights, terms=terms, place=place)

    def forward(self, columns: Tensor) -> Tensor:
        anchor = self.anchor(columns[:, self.place].float())
        logits = self.terms[0] * anchor + self.terms[1] * self.anchor.trunk(anchor) + self.terms[2]
        return logits + self.heights @ self.ramps.rises(columns)

    def reading(self, places: Tensor) -> "Additive":
        """The same function of a wider matrix, in which its columns have these places."""
        ramps, own = self.ramps, places.to(self.ramps.columns)[self.ramps.columns]
        moved = Ramps(own, ramps.lows, ramps.widths, ramps.centers, ramps.scales)
        return Additive(self.anchor, moved, self.heights, self.terms, int(places[-1]))


class _Design(Stored):
    """The ramps; the sum of each column's ramps, which is its trend; the anchor's trunk; and 1.

    Rows are encoded without the trends, which `widen` and `narrow` account for afterwards.
    """

    anchor: Anchor
    ramps: Ramps

    def __init__(self, anchor: Anchor, ramps: Ramps) -> None:
        _, owners, counts = ramps.columns.cpu().unique(return_inverse=True, return_counts=True)
        members = owners[:, None] == (counts > _SHORT_RAMPS).nonzero()[:, 0]
        super().__init__(anchor=anchor, ramps=ramps)
        self.trends = trends = members * 2 * counts[owners, None].double().rsqrt()
        own = [
            _Family.CURVE if count > _SHORT_RAMPS else _Family.SHORT for count in counts.tolist()
        ]
        rest = [_Family.TREND] * trends.shape[1] + _ANCHOR_TERMS
        self.blocks = torch.cat([owners, len(own) + torch.arange(len(rest))])
        self.sizes = [len(owners), len(_ANCHOR_TERMS)]
        self.families = torch.tensor(own + rest)

    def forward(self, columns: Tensor) -> Tensor:
        ramps = self.ramps(columns).T
        trunk = self.anchor.trunk(self.anchor(columns[:, -1].float()))[None]
        return torch.cat([ramps, trunk, torch.ones_like(trunk)]).T

    def widen(self, sums: Tensor) -> Tensor:
        """Sums over the encoded columns, along the last dimension, with the trends' put in."""
        own, terms = sums.split(self.sizes, dim=-1)
        return torch.cat([own, own @ self.trends, terms], dim=-1)

    def narrow(self, coefficients: Tensor) -> Tensor:
        """The same function, as coefficients of the encoded columns."""
        own, trends, terms = coefficients.split([*self.trends.shape, len(_ANCHOR_TERMS)], dim=-1)
        return torch.cat([own + trends @ self.trends.T, terms], dim=-1)

    def additive(self, coefficients: Tensor, tails: float) -> Additive:
        own, terms = self.narrow(coefficients).to(self.ramps.scales).split(self.sizes)
        heights, (trunk, constant) = own * self.ramps.scales, terms
        offset = constant - heights @ self.ramps.centers - tails * self.anchor.center
        terms = torch.stack([0 * offset + tails, trunk - tails, offset])
        return Additive(self.anchor, self.ramps, heights, terms)


class _Regression:
    """Newton's method on one design. Vectors over the design are float64, on the CPU."""

    def __init__(
        self,
        design: _Design,
        rows: Rows,
        columns: Tensor,
        offsets: Tensor,
        held_out: Tensor,
        ranks: Ranks,
    ) -> None:
        self.design, self.rows, self.held_out, self.ranks = design, rows, held_out, ranks
        self.inputs = Encoded(design, columns)
        self.offsets = offsets
        self.variances = torch.tensor(
            [_FIRST_VARIANCES[family] for family in design.families.tolist()], dtype=torch.float64
        )
        self.coefficients = torch.zeros(len(design.blocks), dtype=torch.float64)
        self.coefficients[_TRUNK_TERM] = 1.0
        self.coefficients[_CONSTANT_TERM] = float(design.anchor.center)

    @property
    def ridge(self) -> Tensor:
        return 1 / self.variances[self.design.blocks]

    def start(self, logits: Tensor | None = None) -> None:
        """Begin at the anchor, or as near to the given logits as this design comes."""
        self.logits = self.offsets + self._product(self.coefficients) if logits is None else logits
        self.measure_curvature()
        if logits is not None:
            probs = logits.sigmoid()
            pull = self._correlate(probs * (1 - probs) * (logits - self.offsets))
            self.coefficients = _solve(_cholesky(self.curvatures.sum(0), self.ridge), pull)
            self.logits = self.offsets + self._product(self.coefficients)

    def measure_curvature(self) -> None:
        local = _fold_curvatures(self.inputs, self.rows.weights, self.logits, self.held_out)
        self.curvatures = self.design.widen(self.design.widen(self.ranks.sum(local)).mT)

    def step(self, updates: int) -> None:
        """Update the penalties this many times, and then take two steps on one curvature."""
        curvature, slope = self.curvatures.sum(0), self._slope()
        for _ in range(updates):
            self._reestimate(curvature, slope + curvature @ self.coefficients)
        ridge = self.ridge
        factor = _cholesky(curvature, ridge)
        for again in range(2):
            pull = ridge * self.coefficients
            move = _solve(factor, (self._slope() if again else slope) - pull)
            change, penalty = self._product(move), (move @ pull, move @ (ridge * move) / 2)
            length = step_length(self.rows, self.logits, change, self.ranks, penalty)
            self.coefficients = self.coefficients + length * move
            self.logits = self.logits + length * change

    def without_each_fold(self) -> Tensor:
        """One Newton step from the whole fit gives the logits of the fit without a fold."""
        slopes = self._slope(~self.held_out) - self.ridge * self.coefficients
        factors = _cholesky(self.curvatures.sum(0) - self.curvatures, self.ridge)
        return self.logits + self._product(_solve(factors, slopes)).clamp(
            -_LARGEST_CHANGE, _LARGEST_CHANGE
        )

    def _product(self, vectors: Tensor) -> Tensor:
        vectors = self.design.narrow(vectors)
        return torch.cat([vectors.to(part) @ part.T for _, part in self.inputs], dim=-1)

    def _correlate(self, values: Tensor) -> Tensor:
        values = values * self.rows.weights
        parts = [(values[..., own] @ part).cpu().double() for own, part in self.inputs]
        return self.design.widen(self.ranks.sum(torch.stack(parts).sum(0)))

    def _slope(self, mask: Tensor | float = 1.0) -> Tensor:
        return self._correlate(mask * (self.rows.target - self.logits.sigmoid()))

    def _reestimate(self, curvature: Tensor, pull: Tensor) -> None:
        """One of MacKay's updates, on the quadratic model of the likelihood."""
        blocks, families = self.design.blocks, self.design.families
        covariance = torch.cholesky_inverse(_cholesky(curvature, self.ridge))
        squares = blocks.bincount((covariance @ pull).square())
        # How many of a block's coefficients the data determine, rather than the penalty.
        self.determined = blocks.bincount((1 - covariance.diagonal() * self.ridge).clamp(min=0))
        pooled = families.bincount(squares) / families.bincount(self.determined).clamp(min=1e-9)
        # The penalties are chosen on all the rows, so held-out values cannot tell when they fit
        # noise. The more blocks there are for the evidence, the more each leans on its family.
        evidence = curvature[_CONSTANT_TERM, _CONSTANT_TERM].clamp(min=1e-3)
        pooling = _POOLING + _POOLING_FOR_EACH_BLOCK * len(families) / evidence
        updated = (squares + pooling * pooled[families]) / (self.determined + pooling)
        self.variances = torch.where(
            families == _Family.FREE, self.variances, updated.clamp(*_VARIANCE_RANGE)
        )


def fit_additive(
    rows: Rows, columns: Tensor, budget: int, anchor: Anchor, held_out: Tensor, ranks: Ranks
) -> tuple[Additive, Tensor]:
    """The fit on all the rows, and (folds + 1, N) logits: without each fold, and then with all.

    A first fit on coarse bins shows which columns have fine structure, and those get more bins in
    a second. ``rows`` have one output, whose logit is the last of ``columns``. ``budget`` is the
    most ramps beyond each column's first.
    """
    tails = tail_slope(rows, anchor, ranks)
    offsets = tails * anchor.tails(anchor(rows.view.logits))
    sample = columns if budget >= _FINE_BINS else thinned(columns, _ROWS_FOR_FEW_BINS)

    def regression(bins: Tensor) -> _Regression:
        ramps = ranks.first(
            lambda: Ramps.fit(sample, bins=bins, budget=budget, variance=_RAMP_VARIANCE)
        )
        return _Regression(_Design(anchor, ramps), rows, columns, offsets, held_out, ranks)

    bins = torch.full((columns.shape[1],), _COARSE_BINS)
    coarse = regression(bins)
    coarse.start()
    coarse.step(updates=_PENALTY_UPDATES)
    binned, counts = coarse.design.ramps.columns.cpu().unique(return_counts=True)
    determined = coarse.determined[: len(binned)]
    wanted = (determined * (determined + 4)).round().long().clamp(_FEWEST_BINS, _FINE_BINS)
    bins[binned] = torch.where(counts > _SHORT_RAMPS, wanted, counts)
    logits, variances, families = coarse.logits, coarse.variances, coarse.design.families
    del coarse  # its encoded rows are large
    fine = regression(bins)
    if torch.equal(fine.design.families, families):
        fine.variances = variances
    fine.start(logits)
    fine.step(updates=_PENALTY_UPDATES)
    fine.measure_curvature()
    fine.step(updates=0)
    logits = torch.cat([fine.without_each_fold(), fine.logits[None]])
    return fine.design.additive(fine.coefficients, tails), logits


def _fold_curvatures(inputs: Encoded, weights: Tensor, logits: Tensor, held_out: Tensor) -> Tensor:
    probs = logits.sigmoid()
    roots = (weights * probs * (1 - probs)).sqrt()
    curvatures = torch.zeros(len(held_out), inputs.width, inputs.width, dtype=torch.float64)
    for curvature, mask in zip(curvatures, held_out, strict=True):
        members = mask.nonzero()[:, 0]
        sample = thinned(members, _CURVATURE_ROWS)
        for own in sample.split(_CHUNK_ROWS):
            scaled = inputs[own].mul_(roots[own, None])
            curvature += (scaled.T @ scaled).cpu()
        curvature *= len(members) / max(len(sample), 1)
    return curvatures


def _cholesky(curvature: Tensor, ridge: Tensor) -> Tensor:
    # The sums were taken in float32. The relative term outweighs their rounding errors.
    diagonal = ridge + 1e-5 * curvature.diagonal(dim1=-2, dim2=-1)
    return torch.linalg.cholesky(curvature + torch.diag_embed(diagonal))


def _solve(factor: Tensor, vector: Tensor) -> Tensor:
    return torch.cholesky_solve(vector[..., None], factor)[..., 0]
