"""Gaps and category codes as plain numbers, for the learners that can take neither."""

import torch
from torch import Tensor

from omnitorch._core import Stored

_MEDIAN_ROWS = 1024  # of a column without gaps, whose fill is seldom used
MOST_LEVELS = 100
_FEWEST_ROWS = 3  # a rarer level can only be memorised


class Flattener(Stored, tag="flattener"):
    """The features with their gaps filled, then a flag for each of ``flagged``, then indicators.

    Indicator i is 1 where the category ``categories[i]`` has the code ``levels[i]``.
    """

    fills: Tensor
    flagged: Tensor
    categories: Tensor
    levels: Tensor

    def __init__(self, fills: Tensor, flagged: Tensor, categories: Tensor, levels: Tensor) -> None:
        super().__init__(fills=fills, flagged=flagged, categories=categories, levels=levels)

    @classmethod
    def fit(
        cls,
        features: Tensor,
        codes: Tensor,
        *,
        most_levels: int = MOST_LEVELS,
        spare: list[range] | None = None,
    ) -> "Flattener":
        """Fill with medians, and indicate each category's commonest levels.

        ``spare`` has, for each category, the codes that a stream's later levels will get. Its rows
        are then only the first, so no level is too rare.
        """
        features, none = features.cpu(), torch.zeros(0, dtype=torch.int64)
        flagged = features.sum(0).isnan().nonzero()[:, 0]
        sample = features[:: 1 + len(features) // _MEDIAN_ROWS]
        fills = sample.nanmedian(0).values
        fills[flagged] = features[:, flagged].nanmedian(0).values.nan_to_num()
        kept = [_commonest(own, most_levels, 1 if spare else _FEWEST_ROWS) for own in codes.cpu().T]
        for place, later in enumerate(spare or ()):
            kept[place] = torch.cat([kept[place], torch.arange(later.start, later.stop)])
        categories = [torch.full_like(own, place) for place, own in enumerate(kept)]
        return cls(fills, flagged, torch.cat([none, *categories]), torch.cat([none, *kept]))

    def forward(self, features: Tensor, codes: Tensor) -> Tensor:
        gaps = features.isnan()
        parts = [torch.where(gaps, self.fills.to(features.dtype), features)]
        if len(self.flagged):
            parts.append(gaps[:, self.flagged].to(features.dtype))
        if len(self.levels):
            indicators = codes.T.contiguous()[self.categories] == self.levels[:, None]
            parts.append(indicators.T.to(features.dtype))
        return torch.cat(parts, dim=1) if len(parts) > 1 else parts[0]


def _commonest(codes: Tensor, most: int, fewest: int) -> Tensor:
    counts = codes[codes >= 0].bincount()
    order = counts.argsort(descending=True, stable=True)[:most]
    return order[counts[order] >= fewest].sort().values
