"""The audit's ``features``, once for the auditor and once for the search for subgroups."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omnitorch._audit.sample import Sample
from omnitorch._core import checks
from omnitorch._data import Flattener
from omnitorch._frames import (
    DATE,
    Calendar,
    EncodedFrame,
    Encoder,
    Frame,
    Number,
    Numeric,
    Scaled,
    is_frame,
)
from omnitorch._messages import warn


class Features(NamedTuple):
    """Of the rows that count."""

    flat: Tensor
    named: Tensor | EncodedFrame


def for_rules(encoder: Encoder) -> Encoder:
    """With the dates themselves, and numbers as written, so a rule picks the user's own rows."""

    def searched(field: Numeric) -> Numeric:
        if isinstance(field, Calendar):
            return replace(field, parts=[*field.parts, DATE])
        return Number(field.name) if isinstance(field, Scaled) else field

    return replace(encoder, numbers=list(map(searched, encoder.numbers)), double=True, matrix=None)


def read_features(features: Any, sample: Sample, ids: Any) -> Features:
    """A column that `ids` names is no feature."""
    if is_frame(features) and not (frame := Frame(features)).repeats_names:
        names = [name for name in frame.names if not (isinstance(ids, str) and name == ids)]
        features = for_rules(Encoder.learn(names, frame.column, warn)).encode(frame)
    encoded = features if isinstance(features, EncodedFrame) else None
    values = checks.convert(features if encoded is None else _flat(encoded), "features")
    values = checks.as_tensor(
        sample.given.aligned(torch.atleast_1d(values), "features"), "features"
    )
    flat = (values[:, None] if values.ndim == 1 else values)[sample.kept]
    return Features(flat, flat if encoded is None else encoded[sample.kept])


def _flat(encoded: EncodedFrame) -> Tensor:
    flat = Flattener.fit(encoded.numbers, encoded.codes)(encoded.numbers, encoded.codes)
    if not flat.shape[1]:
        raise ValueError("features has no column that the auditor can use")
    return flat
