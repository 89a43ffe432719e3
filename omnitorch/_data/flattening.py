"""Gaps and category codes as plain numbers, for the learners that can take neither."""

import torch
from torch import Tensor

from omnitorch._core import Stored, thinned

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
        sample = thinned(features, _MEDIAN_ROWS)
        fills = sample.nanmedian(0).values
        fills[flagged] = features[:, flagged].nanmedian(0).values.nan_to_num()
        kept = [_commonest(own, most_levels, 1 if spare else _FEWEST_ROWS) for own in codes.cpu().T]
        for place, later in enumerate(spare or ()):
            kept[place] = torch.cat([kept[place], torch.arange(later.start, later.stop)])
        categories = [torch.full_like(own, place) for place, own in enumerate(kept)]
        return cls(fills, flagged, torch.cat([none, *categories]), torch.cat([none, *kept]))

    def forward(self, features: Tensor, codes: Tensor) -> Tensor:
        # Comparisons in place keep the type, which is several times quicker than with booleans.
        gaps = features.clone().ne_(features)
        parts = [features.nan_to_num(0.0).addcmul_(gaps, self.fills.to(features.dtype))]
        if len(self.flagged):
            parts.append(gaps.index_select(1, self.flagged))
        if len(self.levels):
            by_category = codes.T.float().contiguous().index_select(0, self.categories)
            parts.append(by_category.eq_(self.levels[:, None].float()).to(features.dtype).T)
        return side_by_side(parts)


def side_by_side(parts: list[Tensor]) -> Tensor:
    """The columns of all these matrices, each in one run of memory, as the encodings read them."""
    return torch.cat([part.T for part in parts]).T if len(parts) > 1 else parts[0]


def _commonest(codes: Tensor, most: int, fewest: int) -> Tensor:
    counts = codes[codes >= 0].bincount()
    order = counts.argsort(descending=True, stable=True)[:most]
    return order[counts[order] >= fewest].sort().values
