"""Deterministic boosting for proper calibration and multiaccuracy (Algorithm 10)."""

import math
from typing import Any, Literal

import torch
from torch import Tensor, nn

from omnitorch._core import ALONE, Stored, check_count, checks
from omnitorch._data import View
from omnitorch._oracles import Encoded, Linked, Picked, Raw, Step, step_search
from omnitorch._predictor import Head
from omnitorch.hypotheses import Finite
from omnitorch.paper._sample import OfflinePredictor, Sample, columns, read_sample

_BAR = 0.75
"""A test finds a violation above this share of ε. The rest allows for the test's own error."""


class BoostedHead(Head, tag="boosted"):
    """The base model's probability, or 1/2, moved by one step after another within [0, 1].

    Step k adds ``sizes[k]`` times the value of ``atoms[k]`` on ``sources[k]``: the encoded
    ``"features"``, the ``"groups"``, or the ``"predictions"`` so far.
    """

    encoder: Stored
    sees_logit: bool
    sources: list[str]
    atoms: nn.ModuleList
    sizes: Tensor

    def __init__(
        self,
        encoder: Stored,
        sees_logit: bool,
        sources: list[str],
        atoms: list[Stored],
        sizes: Tensor,
    ) -> None:
        if not len(sources) == len(atoms) == len(sizes):
            raise ValueError("each boosting step needs a source, an atom and a size")
        super().__init__(
            encoder=encoder, sees_logit=sees_logit, sources=sources, atoms=atoms, sizes=sizes
        )

    def forward(self, view: View) -> Tensor:
        preds = _start(view)
        inputs = {"features": self.encoder(columns(view, self.sees_logit)), "groups": view.groups}
        for index, (source, atom) in enumerate(zip(self.sources, self.atoms, strict=True)):
            values = atom(preds[:, None] if source == "predictions" else inputs[source])[0]
            preds = _moved(preds, self.sizes[index], values)
        return preds

    def sample(self, view: View, generator: torch.Generator | None) -> Tensor:
        return self(view)


def _start(view: View) -> Tensor:
    # The last bit of torch.sigmoid depends on the position in the batch, which would split ties.
    return (1 / (1 + checks.as_double(-view.logits).exp())).to(view.logits)


def _moved(preds: Tensor, size: Tensor, values: Tensor) -> Tensor:
    return (preds + size * values).clamp(0, 1)


def boost(
    model: Any,
    data: Any,
    *,
    hypotheses: Any = None,
    output: str = "logits",
    features: Any = None,
    groups: Any = None,
    losses: Any = None,
    weights: Any = None,
    scores: Any = None,
    seed: int = 0,
    epsilon: float = 0.02,
    calibration_test: Literal["weak_learner", "cdf"] = "weak_learner",
    fresh_rows: int | None = None,
    line_search: bool = False,
    max_steps: int = 1000,
) -> OfflinePredictor:
    """Add the function that correlates most with the residuals, until none does.

    Each step tests the groups, the hypotheses and the calibration in that order, and corrects the
    first violation. The arguments that are not listed are those of `omnitorch.fit`.

    Args:
        model: Where to start, or None for 1/2. Its logit is also one more feature unless the class
            is `Finite`.
        hypotheses: Any class, by default `Stumps`.
        epsilon: The multiaccuracy and threshold calibration error to reach.
        calibration_test: The exact ``"weak_learner"`` for thresholds of the prediction, or the
            test by ``"cdf"``, which tries the thresholds at the predictions' quantiles.
        fresh_rows: Give each test this many rows that no other has seen, as the paper's proof
            does. It needs several times 1 / epsilon². By default every test uses all the rows.
        line_search: Take the step that is best for the squared error, in place of the paper's
            epsilon / 2. It gains at least as much, and needs far fewer steps.
        max_steps: The most steps, each with at most one oracle call. The paper's bound is 8 / ε².

    Returns:
        A deterministic predictor. Its ``summary`` has ``steps``, ``oracle_calls``, the ``rows``
        tested and ``stop_reason``: ``"converged"`` when no test finds a violation, or else
        ``"max_steps"`` or ``"out_of_rows"``.
    """
    if not 0 < epsilon <= 1:
        raise ValueError(f"epsilon must lie in (0, 1], got {epsilon!r}")
    if calibration_test not in ("weak_learner", "cdf"):
        raise ValueError(f'calibration_test must be "weak_learner" or "cdf": {calibration_test!r}')
    check_count("max_steps", max_steps)
    viewing = {"output": output, "features": features, "groups": groups}
    sample = read_sample(
        model, data, hypotheses, losses, seed, weights=weights, scores=scores, **viewing
    )
    if fresh_rows is not None and check_count("fresh_rows", fresh_rows) > len(sample.rows):
        raise ValueError(f"fresh_rows is {fresh_rows}, but the data has {len(sample.rows)} rows")
    sources: list[str] = []
    atoms: list[Stored] = []
    sizes: list[float] = []
    with torch.inference_mode(False):
        tests = _Tests(sample, epsilon, fresh_rows, calibration_test == "cdf")
        try:
            while (found := tests.first_violation()) and len(atoms) < max_steps:
                source, atom, values, best = found
                size = best if line_search else epsilon / 2
                tests.preds = _moved(tests.preds, torch.tensor(size, dtype=torch.float32), values)
                sources.append(source)
                atoms.append(atom)
                sizes.append(size)
            reason = "max_steps" if found else "converged"
        except _OutOfRowsError:
            reason = "out_of_rows"
    lengths = torch.tensor(sizes, dtype=torch.float32)
    head = BoostedHead(tests.inputs.encoder, sample.sees_logit, sources, atoms, lengths)
    used = len(sample.rows) if fresh_rows is None else tests.used
    return sample.predictor(
        head, steps=len(atoms), oracle_calls=tests.calls, rows=used, stop_reason=reason
    )


class _OutOfRowsError(Exception):
    pass


class _Tests:
    """The weak agnostic learners, with the current predictions on all of the sample's rows."""

    def __init__(self, sample: Sample, epsilon: float, fresh: int | None, by_cdf: bool) -> None:
        self.sample, self.epsilon, self.fresh, self.by_cdf = sample, epsilon, fresh, by_cdf
        self.preds, self.calls, self.used = _start(sample.rows.view), 0, 0
        self._oracle = sample.oracle() if fresh is None else None
        self.inputs = self._oracle.inputs if self._oracle else Encoded(Raw(), sample.columns)

    def first_violation(self) -> tuple[str, Stored, Tensor, float] | None:
        """The source, the atom, its values on all the rows, and the step that is best for it."""
        rows = self.sample.rows
        tests = {"groups": self._groups, "features": self._features, "predictions": self._cuts}
        if not rows.view.groups.shape[1]:
            del tests["groups"]
        for source, test in tests.items():
            span = self._next_rows()
            masses = rows.weights[span] / rows.weights[span].sum()
            residuals = masses * (rows.target[span] - self.preds[span])
            atom, values = test(span, -residuals[None])
            correlation = float(residuals.double() @ values[0, span].double())
            if correlation > _BAR * self.epsilon:
                best = correlation / float(masses @ values[0, span].square())
                return source, atom, values[0], best
        return None

    def _next_rows(self) -> slice:
        if self.fresh is None:
            return slice(0, len(self.preds))
        if self.used + self.fresh > len(self.preds):
            raise _OutOfRowsError
        self.used += self.fresh
        return slice(self.used - self.fresh, self.used)

    def _groups(self, span: slice, weights: Tensor) -> tuple[Stored, Tensor]:
        groups = self.sample.rows.view.groups
        atom, _ = Finite()._oracle(groups[span], generator=self.sample.generator)(weights)
        return atom, atom(groups)

    def _features(self, span: slice, weights: Tensor) -> tuple[Stored, Tensor]:
        self.calls += 1
        if self._oracle is not None:
            return self._oracle(weights)
        oracle = self.sample.part(span.start, span.stop).oracle()
        atom = Linked(oracle.inputs.encoder, oracle(weights)[0])
        return atom, torch.cat([atom(part) for _, part in self.inputs], dim=1)

    def _cuts(self, span: slice, weights: Tensor) -> tuple[Stored, Tensor]:
        preds, knots = self.preds[:, None], None
        if self.by_cdf:
            # Moving a cut past a share m of the rows changes its correlation by at most 2 m.
            own = self._next_rows()
            knots = _weighted_quantiles(
                self.preds[own], self.sample.rows.weights[own], self.epsilon
            )
        column, step = step_search(preds[span], knots, ALONE)(weights)
        assert isinstance(step, Step)
        # Halfway to the next prediction, so that rounding in the base model moves no row across.
        above = preds[preds > step.cuts]
        middle = (step.cuts + above.min()) / 2 if len(above) else step.cuts + 2
        cuts = step.cuts if len(above) and middle >= above.min() else middle
        atom = Linked(Picked(column), Step(cuts, step.signs))
        return atom, atom(preds)


def _weighted_quantiles(preds: Tensor, weights: Tensor, epsilon: float) -> Tensor:
    """Cuts with at most ε (1 − bar) / 2 of the weight strictly between two, and one above all."""
    ordered, order = preds.sort()
    below = weights[order].double().cumsum(0)
    count = min(math.ceil(2 / ((1 - _BAR) * epsilon)), 2**20)
    places = torch.bucketize(below[-1] * torch.arange(1, count + 1).double() / count, below)
    cuts = ordered[places.clamp(max=len(preds) - 1)].unique()
    return torch.cat([cuts, cuts.new_tensor([torch.inf])])
