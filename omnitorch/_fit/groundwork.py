"""What the game needs of the rows alone: folds, the anchor and the direct tests."""

from dataclasses import replace

import torch

from omnitorch._core import Ranks
from omnitorch._data import Flattener, Rows
from omnitorch._fit.anchor import choose_scale, fit_anchor
from omnitorch._fit.direct import DirectTests
from omnitorch._fit.evidence import as_evidence, cut_folds, find_clusters
from omnitorch._fit.reading import Preparer, Reader, indicators_of
from omnitorch.hypotheses import Finite, HypothesisClass


class Groundwork:
    """All of it is fitted on construction, and no epoch changes it.

    Attributes:
        rows: With a prepared view, and weights that add up to the evidence that the rows hold.
        held_out: (folds, N), true for a row's fold.
        anchored: (N,) logits of the anchor.
    """

    def __init__(self, given: Rows, seed: int, ranks: Ranks) -> None:
        view, self.ranks = given.view, ranks
        clusters = find_clusters(given, ranks)
        self.held_out = cut_folds(given.target, clusters, seed, ranks)
        sums = ranks.sum(torch.stack([given.weights @ given.target, given.weights.sum()]))
        rows = as_evidence(given, clusters, sums[0] / sums[1], ranks)
        filler = ranks.first(lambda: Flattener.fit(view.features, view.codes[:, :0], most_levels=0))
        self.preparer = Preparer(filler, *choose_scale(rows, ranks)).to(given.target.device)
        rows = replace(rows, view=self.preparer.by_rows(view))
        self.anchor = fit_anchor(rows, ranks)
        self.rows = as_evidence(rows, clusters, self.anchor(rows.view.logits).sigmoid(), ranks)
        if self.rows is not rows:
            self.anchor = fit_anchor(self.rows, ranks)
        self.anchored = self.anchor(rows.view.logits)
        self.direct = DirectTests(self.rows, self.anchor, self.held_out, ranks)

    def reader_for(self, members: HypothesisClass) -> Reader:
        codes, stop = self.rows.view.codes, None if members._sees_logit else -1
        if isinstance(members, Finite) and self.rows.test_columns is not None:
            return Reader(stop=self.rows.test_columns)
        if members._most_levels is None:
            reader = Reader(level_scores=self.direct.level_scores(), stop=stop)
        else:
            most = members._most_levels
            reader = Reader(self.ranks.first(lambda: indicators_of(codes, most)), stop=stop)
        return reader.to(codes.device)
