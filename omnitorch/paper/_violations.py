"""Algorithm 10's weak agnostic learners, with both of the paper's tests of calibration."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from omnitorch._core import ALONE, Stored
from omnitorch._oracles import Encoded, Linked, Picked, Raw, Step, step_search
from omnitorch.hypotheses import Finite
from omnitorch.paper._sample import Sample

_BAR = 0.75
"""A search finds a violation above this share of ε. The rest allows for the search's own error."""


class Violation(NamedTuple):
    """A function that correlates with the residuals."""

    source: str  # what the atom reads, as in `BoostedHead`
    atom: Stored
    values: Tensor  # on all the rows
    best_size: float  # the step along it with the least squared error


class OutOfRowsError(Exception):
    """Too few fresh rows are left for the next search."""


class ViolationSearch:
    """Searches the groups, the hypotheses and the thresholds of the prediction, in that order."""

    def __init__(
        self, sample: Sample, epsilon: float, fresh_rows: int | None, by_cdf: bool
    ) -> None:
        self.sample, self.epsilon, self.fresh_rows, self.by_cdf = (
            sample,
            epsilon,
            fresh_rows,
            by_cdf,
        )
        self.oracle_calls = 0
        self.rows_used = len(sample.rows) if fresh_rows is None else 0
        self._oracle = sample.oracle() if fresh_rows is None else None
        self.inputs = self._oracle.inputs if self._oracle else Encoded(Raw(), sample.inputs)

    def first_violation(self, preds: Tensor) -> Violation | None:
        """``preds`` are the current predictions on all of the sample's rows."""
        rows = self.sample.rows
        searches: dict[str, Callable[[slice, Tensor], tuple[Stored, Tensor]]] = {
            "groups": self._best_group,
            "features": self._best_hypothesis,
            "predictions": partial(self._best_threshold, preds),
        }
        if not rows.view.groups.shape[1]:
            del searches["groups"]
        for source, search in searches.items():
            span = self._next_rows()
            masses = rows.weights[span] / rows.weights[span].sum()
            residuals = masses * (rows.target[span] - preds[span])
            atom, values = search(span, -residuals[None])
            correlation = float(residuals.double() @ values[0, span].double())
            if correlation > _BAR * self.epsilon:
                best = correlation / float(masses @ values[0, span].square())
                return Violation(source, atom, values[0], best)
        return None

    def _next_rows(self) -> slice:
        if self.fresh_rows is None:
            return slice(0, len(self.sample.rows))
        if self.rows_used + self.fresh_rows > len(self.sample.rows):
            raise OutOfRowsError
        self.rows_used += self.fresh_rows
        return slice(self.rows_used - self.fresh_rows, self.rows_used)

    def _best_group(self, span: slice, weights: Tensor) -> tuple[Stored, Tensor]:
        groups = self.sample.rows.view.groups
        atom, _ = Finite()._oracle(groups[span], generator=self.sample.generator)(weights)
        return atom, atom(groups)

    def _best_hypothesis(self, span: slice, weights: Tensor) -> tuple[Stored, Tensor]:
        self.oracle_calls += 1
        if self._oracle is not None:
            return self._oracle(weights)
        oracle = self.sample.take(span).oracle()
        atom = Linked(oracle.inputs.encoder, oracle(weights)[0])
        return atom, torch.cat([atom(part) for _, part in self.inputs], dim=1)

    def _best_threshold(self, preds: Tensor, span: slice, weights: Tensor) -> tuple[Stored, Tensor]:
        knots = None
        if self.by_cdf:
            # Moving a cut past a share m of the rows changes its correlation by at most 2 m.
            own = self._next_rows()
            knots = _weighted_quantiles(preds[own], self.sample.rows.weights[own], self.epsilon)
        column, step = step_search(preds[span, None], knots, ALONE)(weights)
        assert isinstance(step, Step)
        # Halfway to the next prediction, so that rounding in the base model moves no row across.
        above = preds[preds > step.cuts]
        middle = (step.cuts + above.min()) / 2 if len(above) else step.cuts + 2
        cuts = step.cuts if len(above) and middle >= above.min() else middle
        atom = Linked(Picked(column), Step(cuts, step.signs))
        return atom, atom(preds[:, None])


def _weighted_quantiles(preds: Tensor, weights: Tensor, epsilon: float) -> Tensor:
    """Cuts with at most ε (1 − bar) / 2 of the weight strictly between two, and one above all."""
    ordered, order = preds.sort()
    below = weights[order].double().cumsum(0)
    count = min(math.ceil(2 / ((1 - _BAR) * epsilon)), 2**20)
    places = torch.bucketize(below[-1] * torch.arange(1, count + 1).double() / count, below)
    cuts = ordered[places.clamp(max=len(preds) - 1)].unique()
    return torch.cat([cuts, cuts.new_tensor([torch.inf])])
