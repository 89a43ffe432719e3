"""The audit's ``features``, once for the auditor and once for the search for subgroups."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from omnitorch._audit.sample import Sample
from omnitorch._core import checks
from omnitorch._data import Flattener
from omnitorch._frames import EncodedFrame, Encoder, Frame, is_frame
from omnitorch._messages import warn


class Features(NamedTuple):
    """Of the rows that count."""

    flat: Tensor
    named: Tensor | EncodedFrame


def read_features(features: Any, sample: Sample, ids: Any) -> Features:
    """A column that `ids` names is no feature."""
    if is_frame(features) and not (frame := Frame(features)).repeats_names:
        names = [name for name in frame.names if not (isinstance(ids, str) and name == ids)]
        # In float64, a rule picks the same rows here as it does in the user's frame.
        features = replace(Encoder.learn(names, frame.column, warn), double=True).encode(frame)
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
