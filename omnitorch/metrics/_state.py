"""What a metric remembers, and its encoding as bytes.

Bytes are safe from `.to(dtype)` and mixed precision, and have the same type and number of
dimensions on every rank, even on one that saw no rows. Encoded parts may be concatenated.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from safetensors.numpy import load, save
from torch import Tensor

from omnitorch._measures import Name, Predictions
from omnitorch.typing import Task

_PREFIX = 8  # bytes that hold a part's length


@dataclass
class Part:
    """Rows, or sums over rows. Parts combine only if their `columns` and `width` agree."""

    tensors: dict[str, Tensor]
    columns: list[Any] = field(default_factory=list)
    names: list[Name] = field(default_factory=list)  # of the sums, if batches can bring new ones
    width: int = 1  # the number of outputs

    @classmethod
    def of_rows(cls, rows: Predictions, scores: Tensor, columns: list[Name]) -> "Part":
        # NumPy has no bfloat16, and float32 holds every narrower float exactly.
        narrow = scores.is_floating_point() and scores.dtype != torch.float64
        scores = scores.float() if narrow else scores.double()
        tensors = {"preds": rows.preds, "labels": rows.labels, "scores": scores}
        optional = {"weights": rows.weights, "counted": rows.counted}
        tensors |= {key: values for key, values in optional.items() if values is not None}
        return cls(tensors, columns, width=rows.width)

    @property
    def keeps_rows(self) -> bool:
        return "preds" in self.tensors

    @property
    def rows(self) -> Predictions:
        """Classes come back as labels, since each is measured against the rest."""
        preds, labels = self.tensors["preds"], self.tensors["labels"]
        weights, counted = self.tensors.get("weights"), self.tensors.get("counted")
        task: Task = "binary" if preds.ndim == 1 else "multilabel"
        return Predictions(preds, labels, weights, task=task, counted=counted)

    @property
    def mass(self) -> Tensor:
        ones = torch.ones(len(self.tensors["preds"]), dtype=torch.float64)
        return self.tensors.get("weights", ones)

    def encode(self) -> Tensor:
        arrays = {key: value.contiguous().cpu().numpy() for key, value in self.tensors.items()}
        header = json.dumps([self.columns, self.names, self.width])
        arrays["header"] = np.frombuffer(header.encode(), np.uint8)
        body = save(arrays)
        blob = bytearray(len(body).to_bytes(_PREFIX, "little"))
        blob += body
        return torch.frombuffer(blob, dtype=torch.uint8)


def decode(blobs: list[Tensor]) -> Iterator[Part]:
    for blob in blobs:
        data = blob.cpu().numpy()
        while len(data):
            end = _PREFIX + int.from_bytes(data[:_PREFIX].tobytes(), "little")
            arrays = load(data[_PREFIX:end].tobytes())
            header = json.loads(arrays.pop("header").tobytes())
            yield Part({key: torch.from_numpy(a) for key, a in arrays.items()}, *header)
            data = data[end:]


def check_columns(earlier: Part, part: Part) -> None:
    if part.width != earlier.width:
        raise ValueError(
            "every batch must have the same number of classes or labels: earlier batches had "
            f"{earlier.width}, this one {part.width}"
        )
    if part.columns != earlier.columns:
        raise ValueError(
            "every batch must have the same tests or competitors, in the same order: "
            f"earlier batches had {str(earlier.columns)[:200]}, this one {str(part.columns)[:200]}"
        )


def combine(parts: list[Part]) -> Part:
    """The part that one batch of all the rows would have given."""
    first = parts[0]
    for part in parts[1:]:
        check_columns(first, part)
    if len(parts) == 1:
        return first
    keys = {key for part in parts for key in part.tensors}
    if first.keeps_rows:
        joined = {
            key: torch.cat([p.mass if key == "weights" else p.tensors[key] for p in parts])
            for key in keys
        }
        return Part(joined, first.columns, width=first.width)
    names = list(dict.fromkeys(name for part in parts for name in part.names))
    tensors = {
        key: torch.stack([part.tensors[key].cpu() for part in parts]).sum(0)
        for key in keys - {"named"}
    }
    if "named" in keys:
        places = {name: place for place, name in enumerate(names)}
        index = torch.tensor([places[name] for part in parts for name in part.names])
        sums = torch.cat([part.tensors["named"].cpu() for part in parts])
        tensors["named"] = sums.new_zeros(len(names), *sums.shape[1:]).index_add_(0, index, sums)
    return Part(tensors, first.columns, names, first.width)
