"""What the game needs of the rows alone: folds, the anchor and the direct fits."""

from dataclasses import replace

from torch import Tensor

from omnitorch._core import Ranks, by_output
from omnitorch._data import Flattener, Rows
from omnitorch._fit.anchor import choose_scale, fit_anchor
from omnitorch._fit.direct import DirectFits
from omnitorch._fit.evidence import as_evidence, cut_folds, find_clusters
from omnitorch._fit.reading import Preparer, Reader, indicators_of
from omnitorch.hypotheses import Finite, HypothesisClass


class Groundwork:
    """All of it is fitted on construction, and no epoch changes it.

    Attributes:
        rows: With a prepared view, and weights that add up to the evidence that the rows hold.
        held_out: (folds, N), true for a row's fold.
        target: (k, N), where a binary outcome has k = 1.
        anchored: (k, N) scores of the anchor.
    """

    def __init__(self, given: Rows, seed: int, ranks: Ranks) -> None:
        view, self.ranks = given.view, ranks
        clusters = find_clusters(given, ranks)
        self.held_out = cut_folds(given.target, clusters, seed, ranks)
        self._folds = self.held_out.byte().argmax(0)
        self.target = by_output(given.target).contiguous()
        rates = ranks.sum(self.target @ given.weights) / ranks.sum(given.weights.sum())
        rows = as_evidence(given, clusters, rates[:, None], ranks)
        filler = ranks.first(lambda: Flattener.fit(view.features, view.codes[:, :0], most_levels=0))
        self.preparer = Preparer(filler, *choose_scale(rows, ranks)).to(given.target.device)
        target = self.target.T.view_as(given.target)  # each output in one run of memory
        rows = replace(rows, view=self.preparer.by_rows(view), target=target)
        self.anchor = fit_anchor(rows, ranks)
        self.likelihood, logits = self.anchor.likelihood, by_output(rows.view.logits)
        self.rows = as_evidence(rows, clusters, self.likelihood.probs(self.anchor(logits)), ranks)
        if self.rows is not rows:
            self.anchor = fit_anchor(self.rows, ranks)
        self.anchored = self.anchor(logits).contiguous()
        self.direct = DirectFits(self.rows, self.anchor, self.anchored, self.held_out, ranks)

    def held_out_part(self, values: Tensor) -> Tensor:
        """Of (folds, k, N) values, each row's from the copy that did not train on it."""
        return values.gather(0, self._folds.expand(1, *self.target.shape))[0]

    def reader_for(self, members: HypothesisClass) -> Reader:
        codes, stop = self.rows.view.codes, None if members._sees_logit else -len(self.target)
        if isinstance(members, Finite) and self.rows.test_columns is not None:
            return Reader(stop=self.rows.test_columns)
        if members._most_levels is None:
            reader = Reader(level_scores=self.direct.level_scores(), stop=stop)
        else:
            most = members._most_levels
            reader = Reader(self.ranks.first(lambda: indicators_of(codes, most)), stop=stop)
        return reader.to(codes.device)
