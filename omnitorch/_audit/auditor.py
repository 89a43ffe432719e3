"""Searching the features for a violation of multiaccuracy."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from omnitorch._audit.bounds import margin
from omnitorch._audit.findings import SignificanceTests
from omnitorch._audit.records import Finding
from omnitorch._core import checks
from omnitorch._data import Flattener
from omnitorch._frames import EncodedFrame, Encoder, Frame, is_frame
from omnitorch._measures import Predictions, read_tests
from omnitorch._messages import warn
from omnitorch.hypotheses import _as_hypotheses
from omnitorch.typing import Hypotheses

_TRAINING_ROWS = 100_000
_SCORED_AT_ONCE = 2**14
_NOTE = "Found by an auditor and scored on rows that it never saw: a lower bound for its class."


def aligned_features(rows: Predictions, features: Any) -> Tensor:
    if is_frame(features):
        features = _flattened(Frame(features))
    elif isinstance(features, EncodedFrame):
        features = _flat(features)
    values = torch.atleast_1d(checks.convert(features, "features"))
    values = checks.as_tensor(rows.aligned(values, "features"), "features")
    return values[:, None] if values.ndim == 1 else values


def _flattened(frame: Frame) -> Any:
    if frame.repeats_names:
        return frame.native
    return _flat(Encoder.learn(frame.names, frame.column, warn).encode(frame))


def _flat(encoded: EncodedFrame) -> Tensor:
    flat = Flattener.fit(encoded.numbers, encoded.codes)(encoded.numbers, encoded.codes)
    if not flat.shape[1]:
        raise ValueError("features has no column that the auditor can use")
    return flat


def search(
    significance: SignificanceTests, features: Tensor, hypotheses: Hypotheses | None
) -> tuple[Finding, float]:
    """The auditor's held-out error, and a lower confidence bound on the multiaccuracy error."""
    rows, generator = significance.rows, significance.generator
    if len(rows) < 4:
        raise ValueError(f"too few rows: an audit with features needs 4, and has {len(rows)}")
    order = torch.from_numpy(generator.permutation(len(rows)))
    count = min(len(rows) // 2, _TRAINING_ROWS)
    seen, unseen = order[:count], order[count:].sort().values
    seed = int(generator.integers(2**31))
    auditor = _as_hypotheses(hypotheses).minimize(
        features[seen], -rows.residuals[seen].float(), seed=seed
    )
    with torch.no_grad():
        values = torch.cat([auditor(features[part]) for part in unseen.split(_SCORED_AT_ONCE)])

    held_out = SignificanceTests(rows.select(unseen), significance.level, generator)
    test = read_tests(held_out.rows, values, "the auditor's values")
    found = held_out.largest_sum("auditor's multiaccuracy error", [test])
    terms = held_out.rows.residuals * test.values[:, 0]
    slack = margin(terms, held_out.total, significance.level, walks=0, sums=1)
    return replace(found, note=_NOTE), max(found.value - slack, 0.0)
