"""The command line's reader and encoder, for Python users."""

from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, StackDataset, TensorDataset

from omnitorch._core import Columns
from omnitorch._messages import TableError, quoted
from omnitorch._predictor import Predictor
from omnitorch._tables import (
    Encoder,
    Scale,
    Score,
    Table,
    other_columns,
    read_outcomes,
    read_scores,
    read_table,
    read_weights,
)
from omnitorch.typing import FilePath

Names = list[str] | str | None
SplitName = Literal["base", "train", "test"]


class Split(NamedTuple):
    x: Tensor
    y: Tensor
    weights: Tensor | None


class _Loaded(NamedTuple):
    encoder: Encoder
    splits: dict[str, Split]


def _names(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or [])


class TableDataModule(LightningDataModule):
    """A table as batches: pairs (x, y) or, with a weight column, dicts of x, y and weights.

    A row of x holds the score as a probability, the group indicators, and the features. The rows
    are split at random, with each outcome in the same proportion in every split.

    Args:
        path: A CSV, TSV, gzip or Parquet file, or omnitorch:adult for the bundled Adult table.
        target: The outcome column.
        score: A column of an existing model's predictions, for rows that it was not trained on.
        scale: What the scores are.
        weight: A column of row weights.
        groups: Columns whose groups must come out unbiased.
        features: The feature columns. By default all but the target, the score and the weight.
        ignore: Columns that are not features.
        categorical: Columns whose numbers are codes.
        positive: The outcome that counts as 1, unless they are 0/1, yes/no or true/false.
        test_fraction: The share of rows that is held out as the test.
        base_fraction: The share of rows that is set aside to train a base model. It counts
            as 0 if there is a score.
        encoding: The text encoding, if it is not found by itself.
        decimal: The decimal mark, if the numbers leave it open.
        batch_size: The rows in a batch of the loaders.
        seed: The seed of the split.
    """

    def __init__(
        self,
        path: FilePath,
        target: str,
        *,
        score: str | None = None,
        scale: Scale = "probs",
        weight: str | None = None,
        groups: Names = None,
        features: Names = None,
        ignore: Names = None,
        categorical: Names = None,
        positive: str | int | bool | None = None,
        test_fraction: float = 0.2,
        base_fraction: float = 0.0,
        encoding: str | None = None,
        decimal: Literal[".", ","] | None = None,
        batch_size: int = 256,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if score is not None:
            base_fraction = 0.0
        if not (min(test_fraction, base_fraction) >= 0 and test_fraction + base_fraction < 1):
            raise ValueError(
                "test_fraction and base_fraction must be 0 or more and add up to less than 1, "
                f"not {test_fraction} and {base_fraction}"
            )
        self._path, self._target, self._weight = path, target, weight
        self._score = None if score is None else Score(score, scale)
        self._groups, self._categorical = _names(groups), _names(categorical)
        self._features = None if features is None else _names(features)
        self._ignore = _names(ignore)
        self._positive = None if positive is None else str(positive)
        self._fractions = {"test": test_fraction, "base": base_fraction}
        self._reading: dict[str, Any] = {"encoding": encoding, "decimal": decimal}
        self._batch_size, self._seed = batch_size, seed

    def split(self, name: SplitName) -> Split:
        """The (x, y, weights) of "base", "train" or "test".

        ``weights`` is None without a weight column.
        """
        if name not in self._loaded.splits:
            raise ValueError(f'the splits are "base", "train" and "test", not {name!r}')
        return self._loaded.splits[name]

    @property
    def options(self) -> dict[str, Any]:
        """The arguments with which `fit` or `OmniModule` find the parts of x.

        They are ``features`` and ``groups`` and, with a score column, ``model`` and ``output``.
        """
        score, groups, width = self._loaded.encoder.edges
        options: dict[str, Any] = {
            "features": Columns(score if width > score else 0, width),
            "groups": Columns(score, groups) if groups > score else None,
        }
        return options | ({"model": Columns(0, 1), "output": "probs"} if score else {})

    def encode(self, path: FilePath) -> Tensor:
        """Another table's rows as x, in order. Columns are matched by name."""
        encoder = self._loaded.encoder
        rows = read_table(path, encoder.names, others=False, **self._reading)
        return torch.from_numpy(encoder.encode(rows))

    def attach(self, predictor: Predictor) -> None:
        """Put the column encoding in a predictor, so that `omnitorch predict` can use its file."""
        self._loaded.encoder.attach(predictor)

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.split("train"), shuffle=True)

    def test_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.split("test"), shuffle=False)

    def _loader(self, split: Split, shuffle: bool) -> DataLoader[Any]:
        dataset: Dataset[Any] = TensorDataset(split.x, split.y)
        if split.weights is not None:  # In a tuple, the last part would be taken for the target.
            dataset = StackDataset(**split._asdict())
        return DataLoader(dataset, self._batch_size, shuffle=shuffle)

    @cached_property
    def _loaded(self) -> _Loaded:
        roles = [
            self._target,
            *_names(self._weight),
            *_names(self._score.name if self._score else None),
        ]
        inputs = [*self._groups, *(self._features or [])]
        wanted = [*roles, *inputs, *self._ignore, *self._categorical]
        rows = read_table(self._path, wanted, others=self._features is None, **self._reading)
        if rows.find(self._target) in map(rows.find, roles[1:] + inputs):
            raise TableError(f"the target {quoted(self._target)} cannot also have another role")
        y = read_outcomes(rows, self._target, self._positive, "data.positive")
        if self._score:
            read_scores(rows, self._score.name, self._score.scale, "data.scale")
        weights = None if self._weight is None else read_weights(rows, self._weight)
        chosen = self._choose(y)
        encoder = Encoder.learn(
            rows,
            np.concatenate([chosen["base"], chosen["train"]]),
            score=self._score,
            groups=self._groups,
            features=self._feature_names(rows, roles),
            categorical=self._categorical,
        )
        x = encoder.encode(rows)
        splits = {
            name: Split(
                torch.from_numpy(x[index]),
                torch.tensor(y[index], dtype=torch.float32),
                None if weights is None else torch.tensor(weights[index], dtype=torch.float32),
            )
            for name, index in chosen.items()
        }
        return _Loaded(encoder, splits)

    def _feature_names(self, rows: Table, roles: list[str]) -> list[str]:
        if self._features is None:
            return other_columns(rows, roles + self._ignore)
        ignored = set(map(rows.find, self._ignore))
        return [name for name in self._features if rows.find(name) not in ignored]

    def _choose(self, y: np.ndarray) -> dict[str, np.ndarray]:
        """Each split's rows, in a random order."""
        order = np.random.default_rng(self._seed % 2**64).permutation(len(y))
        place = np.empty(len(y))  # From 0 to 1 among the rows with the same outcome.
        for outcome in (0, 1):
            same = y[order] == outcome
            place[same] = (np.arange(same.sum()) + 0.5) / max(same.sum(), 1)
        part = np.searchsorted(np.cumsum(list(self._fractions.values())), place)
        return {name: order[part == i] for i, name in enumerate([*self._fractions, "train"])}
