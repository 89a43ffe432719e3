"""Training a model on the features to find a violation of multiaccuracy."""

from dataclasses import replace

import torch
from torch import Tensor

from omnitorch._audit.bounds import margin
from omnitorch._audit.findings import Checks
from omnitorch._audit.null import Null
from omnitorch._audit.records import Finding
from omnitorch._measures import read_tests
from omnitorch.hypotheses import _as_hypotheses
from omnitorch.typing import Hypotheses

_TRAINING_ROWS = 100_000
_FEWEST_UNITS = 4
_MOST_OUTPUTS = 8
_SCORED_AT_ONCE = 2**14
_NOTE = "Found by an auditor and scored on rows that it never saw: a lower bound for its class."


def search(
    significance: Checks,
    nulls: list[Null],
    features: Tensor,
    hypotheses: Hypotheses | None,
) -> tuple[Finding, float]:
    """The auditor's held-out error, and a lower confidence bound on the multiaccuracy error."""
    units, generator = nulls[0].units, significance.generator
    if units.count < _FEWEST_UNITS:
        raise ValueError(
            f"too few {'ids' if units.clustered else 'rows'}: an audit with features needs "
            f"{_FEWEST_UNITS}, and has {units.count}"
        )
    places = torch.from_numpy(generator.permutation(units.count))[units.codes]
    count = max(min(units.count // 2, _TRAINING_ROWS * units.count // len(places)), 1)
    seen, unseen = (places < count).nonzero()[:, 0], (places >= count).nonzero()[:, 0]
    noisiest = sorted(nulls, key=lambda null: -float(null.rows.residuals[seen].square().sum()))
    tested = []
    for null in noisiest[:_MOST_OUTPUTS]:
        auditor = _as_hypotheses(hypotheses).minimize(
            features[seen], -null.rows.residuals[seen].float(), seed=int(generator.integers(2**31))
        )
        with torch.no_grad():
            values = torch.cat([auditor(features[part]) for part in unseen.split(_SCORED_AT_ONCE)])
        held_out = Null(null.rows.select(unseen), units.select(unseen))
        tested.append((held_out, [read_tests(held_out.rows, values, "the auditor's values")]))

    found, lowest = significance.largest_sum("auditor's multiaccuracy error", tested), 0.0
    for null, (test,) in tested:
        terms = null.units.sums(null.rows.residuals * test.values[:, 0])
        slack = margin(terms, null.total, significance.level, walks=0, sums=len(tested))
        lowest = max(lowest, abs(float(terms.sum())) / null.total - slack)
    return replace(found, note=_NOTE), lowest
