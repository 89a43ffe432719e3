"""From a `View` to the matrix that each weak learner reads."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from omnitorch._core import Stored, by_output
from omnitorch._data import Flattener, View, side_by_side

_CHUNK_ROWS = 4096
LINEAR_LOGITS = 30.0
"""Beyond this a logit grows by its logarithm, which keeps the order and tames wild ones."""


class Preparer(Stored, tag="preparer"):
    """What all the weak learners share: gaps filled and flagged, and the logits as last columns.

    A logit becomes (logit − shift) / scale. Without a ``filler`` the view is taken as it is.
    """

    filler: Flattener | None
    shift: float
    scale: float

    def __init__(self, filler: Flattener | None, shift: float, scale: float) -> None:
        super().__init__(filler=filler, shift=shift, scale=scale)

    def forward(self, view: View) -> View:
        if self.filler is not None:
            features = self.filler(view.features, view.codes)
            view = view._replace(
                features=features, logits=rescale(view.logits, self.shift, self.scale)
            )
        logits = by_output(view.logits).T.to(view.features.dtype)
        return view._replace(features=side_by_side([view.features, logits]))

    def by_rows(self, view: View) -> View:
        """The same, with each row in one run of memory, for a fit's random batches."""
        first = self(view.take(slice(1))).features
        features = first.new_empty(len(view.logits), first.shape[1])
        for start in range(0, len(features), _CHUNK_ROWS):
            rows = slice(start, start + _CHUNK_ROWS)
            features[rows] = self(view.take(rows)).features
        logits = features[:, -len(by_output(view.logits)) :].float().T.contiguous().T
        return view._replace(features=features, logits=logits.view_as(view.logits))


def rescale(logits: Tensor, shift: float, scale: float) -> Tensor:
    logits = ((logits - shift) / scale).clamp(-1e30, 1e30)
    inner = logits.clamp(-LINEAR_LOGITS, LINEAR_LOGITS)
    return inner + logits.sign() * ((logits - inner).abs() + 1).log()


class LevelTable(Stored, tag="level_table"):
    """Numbers for each level of some categories: (N, C) codes to (N, categories, k) values.

    A category's numbers begin at its entry in ``starts``, after a 0 for unseen levels.
    """

    categories: Tensor
    starts: Tensor
    sizes: Tensor
    values: Tensor

    def __init__(self, categories: Tensor, starts: Tensor, sizes: Tensor, values: Tensor) -> None:
        super().__init__(categories=categories, starts=starts, sizes=sizes, values=values)

    @classmethod
    def of(cls, values: dict[int, Tensor]) -> "LevelTable":
        """From (k, levels) numbers for each category."""
        sizes = torch.tensor([own.shape[1] for own in values.values()])
        padded = torch.cat([pad(own.cpu(), (1, 0)).T for own in values.values()])
        return cls(torch.tensor(list(values)), (sizes + 1).cumsum(0) - sizes, sizes, padded.float())

    def forward(self, codes: Tensor) -> Tensor:
        codes = codes.index_select(1, self.categories)
        # A level whose rows all had weight 0 may have a code beyond the table.
        return self.values[self.starts + codes.where(codes < self.sizes, -1)]


class Reader(Stored, tag="reader"):
    """The columns ``:stop`` of a prepared view, after those that stand for its categories."""

    indicators: Flattener | None
    level_scores: LevelTable | None
    stop: int | None

    def __init__(
        self,
        indicators: Flattener | None = None,
        level_scores: LevelTable | None = None,
        stop: int | None = None,
    ) -> None:
        super().__init__(indicators=indicators, level_scores=level_scores, stop=stop)

    def forward(self, view: View) -> Tensor:
        parts = [view.features[:, : self.stop]]
        if self.level_scores is not None:
            parts.insert(0, self.level_scores(view.codes).flatten(1).to(view.features.dtype))
        if self.indicators is not None:
            parts.insert(0, self.indicators(view.features[:, :0], view.codes))
        return side_by_side(parts)


def indicators_of(codes: Tensor, most_levels: int) -> Flattener | None:
    """Indicators of each category's commonest levels, or None if there are none."""
    nothing = codes[:, :0].float()
    indicators = Flattener.fit(nothing, codes, most_levels=most_levels)
    return indicators if len(indicators.levels) else None
