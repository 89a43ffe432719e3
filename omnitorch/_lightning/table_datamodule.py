"""The command line's reader and encoder, for Python users."""

from functools import cached_property
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, StackDataset, TensorDataset

from omnitorch._core import Columns, check_task
from omnitorch._data import as_classes
from omnitorch._frames import (
    EncodedFrame,
    Encoder,
    Logit,
    Matrix,
    Scale,
    apart,
    hash_ids,
)
from omnitorch._messages import TableError, quoted
from omnitorch._predictor import Predictor
from omnitorch._tables import (
    OutcomeColumns,
    Table,
    TableSource,
    learn_encoder,
    other_columns,
    read_table,
    read_weights,
    split_rows,
)
from omnitorch.typing import ClassName, FilePath, Task

Names = list[str] | str | None
SplitName = Literal["base", "train", "test"]


class Split(NamedTuple):
    x: Tensor
    y: Tensor
    weights: Tensor | None


class _Loaded(NamedTuple):
    encoder: Encoder
    splits: dict[str, Split]
    encoded: dict[str, EncodedFrame]
    ids: dict[str, Tensor]
    classes: list[ClassName] | None


def _names(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names or [])


class TableDataModule(LightningDataModule):
    """A table as batches: pairs (x, y) or, with a weight column, dicts of x, y and weights.

    A row of x holds the scores, the group indicators, and the features. With several classes or
    labels, a row of y has a 0 or a 1 for each. The rows are split at random, with each outcome in
    the same proportion in every split. Dates, and all but the 100 commonest levels of a category,
    are not in x: to learn from those, fit on a frame.

    Args:
        path: A CSV, TSV, JSON Lines, Parquet or .xlsx file, or omnitorch:adult for the bundled one.
        target: The outcome column, or a column for each of several labels.
        task: Whether the outcome is binary, one of several classes, or several labels.
        classes: The classes, in the order of the score columns unless those are named after them.
        score: A column of an existing model's predictions, for rows that it was not trained on;
            or a column for each class or label.
        scale: What the scores are.
        weight: A column of row weights.
        ids: A column that says who or what each row is about. It is no feature, and the rows
            with one id stay in one split.
        groups: Columns whose groups must come out unbiased.
        features: The feature columns. By default all but the target, the score and the weight.
        ignore: Columns that are not features.
        categorical: Columns whose numbers are codes.
        positive: The outcome that counts as 1, unless they are 0/1, yes/no or true/false.
        test_fraction: The share of rows that is set aside as test rows.
        base_fraction: The share of rows that is set aside to train a base model. It counts
            as 0 if there is a score.
        encoding: The text encoding, if it is not found by itself.
        decimal: The decimal mark, if the numbers leave it open.
        batch_size: The rows in a batch of the loaders.
        seed: The seed of the split.

    Raises:
        ValueError: The options conflict or, when the table is first read, a column is missing or a
            cell is unusable. The message names the column and the row.

    Example:
        >>> import omnitorch as ot
        >>> table = ot.TableDataModule("omnitorch:adult", "y", features=["age", "hours_per_week"])
        >>> table.split("test").x.shape
        torch.Size([9768, 2])
    """

    def __init__(
        self,
        path: FilePath,
        target: str | list[str],
        *,
        task: Task = "binary",
        classes: list[str | int] | None = None,
        score: Names = None,
        scale: Scale = "probs",
        weight: str | None = None,
        ids: str | None = None,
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
        positive = None if positive is None else str(positive)
        self._outcome = OutcomeColumns(
            check_task(task),
            _names(target),
            _names(score),
            scale,
            as_classes(classes, task),
            positive,
        )
        if self._outcome.scores:
            base_fraction = 0.0
        if not (min(test_fraction, base_fraction) >= 0 and test_fraction + base_fraction < 1):
            raise ValueError(
                "test_fraction and base_fraction must be 0 or more and add up to less than 1, "
                f"not {test_fraction} and {base_fraction}"
            )
        self._path, self._weight, self._ids = path, weight, ids
        self._groups, self._categorical = _names(groups), _names(categorical)
        self._features = None if features is None else _names(features)
        self._ignore = _names(ignore)
        self._fractions = {"test": test_fraction, "base": base_fraction}
        self._reading: dict[str, Any] = {"encoding": encoding, "decimal": decimal}
        self._batch_size, self._seed = batch_size, seed

    def split(self, name: SplitName) -> Split:
        """One split's rows.

        Args:
            name: "base", "train" or "test".

        Returns:
            A named tuple of (N, d) ``x``, (N,) or (N, k) ``y``, and (N,) ``weights`` or None.

        Raises:
            ValueError: There is no such split.
        """
        if name not in self._loaded.splits:
            raise ValueError(f'the splits are "base", "train" and "test", not {name!r}')
        return self._loaded.splits[name]

    def ids(self, name: SplitName) -> Tensor | None:
        """One split's ids, as `fit` takes them.

        Args:
            name: "base", "train" or "test".

        Returns:
            (N,) numbers, or None without a column of ids.

        Raises:
            ValueError: There is no such split.
        """
        self.split(name)
        return self._loaded.ids.get(name)

    @property
    def _training_ids(self) -> Tensor | None:
        return self.ids("train")

    @property
    def _matrix(self) -> Matrix:
        assert self._loaded.encoder.matrix is not None
        return self._loaded.encoder.matrix

    def _encoded(self, name: SplitName) -> EncodedFrame:
        """A split's x with all levels, gaps and dates, as a frame gives them."""
        return self._loaded.encoded[name]

    @property
    def options(self) -> dict[str, Any]:
        """The arguments with which `fit` or `OmniModule` find the parts of x.

        They are ``features`` and ``groups``; with scores, ``model`` and ``output``; and with
        several classes or labels, ``task`` and ``classes``.
        """
        score, groups, width = self._matrix.edges
        options: dict[str, Any] = {
            "features": Columns(score if width > score else 0, width),
            "groups": Columns(score, groups) if groups > score else None,
        }
        if score:
            logits = isinstance(self._matrix.score[0], Logit)
            options |= {"model": Columns(0, score), "output": "logits" if logits else "probs"}
        if self._outcome.task != "binary":
            options |= {"task": self._outcome.task, "classes": self._loaded.classes}
        return options

    def encode(self, path: FilePath) -> Tensor:
        """Read another table in the same way.

        Args:
            path: Its file. Columns are matched by name.

        Returns:
            Its rows in order, as (N, d) ``x``.

        Raises:
            ValueError: A column is missing, or a cell is unusable.
        """
        rows = read_table(path, self._matrix.names, others=False, **self._reading)
        return torch.from_numpy(self._matrix.encode(TableSource(rows)))

    def attach(self, predictor: Predictor) -> None:
        """Let a predictor take frames, and serve ``omnitorch predict``.

        Args:
            predictor: One that was fitted on this table's ``x``. It gains the columns' encoding.
        """
        predictor._extras["table"] = self._matrix.to_json()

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
            *self._outcome.targets,
            *_names(self._weight),
            *_names(self._ids),
            *self._outcome.scores,
        ]
        inputs = [*self._groups, *(self._features or [])]
        wanted = [*roles, *inputs, *self._ignore, *self._categorical]
        rows = read_table(self._path, wanted, others=self._features is None, **self._reading)
        for target in self._outcome.targets:
            if list(map(rows.find, roles + inputs)).count(rows.find(target)) > 1:
                raise TableError(f"the target {quoted(target)} cannot also have another role")
        y, classes, scores = self._outcome.read(rows)
        weights = None if self._weight is None else read_weights(rows, self._weight)
        source, ids = TableSource(rows, self._categorical), None
        if self._ids is not None:
            if rows.find(self._ids) in map(rows.find, inputs):
                raise TableError(f"the ids {quoted(self._ids)} cannot also be a group or a feature")
            ids = apart(hash_ids(source.ids(self._ids)), torch.arange(len(rows)))
        chosen = split_rows(y, None if ids is None else ids.numpy(), self._fractions, self._seed)
        encoder = learn_encoder(
            source,
            np.concatenate([chosen["base"], chosen["train"]]),
            score=scores,
            groups=self._groups,
            features=self._feature_names(rows, roles),
        )
        whole = encoder.encode(source)
        encoded = {name: whole[torch.from_numpy(index)] for name, index in chosen.items()}
        splits = {
            name: Split(
                cast(Tensor, encoded[name].tensor),
                torch.tensor(y[index], dtype=torch.float32),
                None if weights is None else torch.tensor(weights[index], dtype=torch.float32),
            )
            for name, index in chosen.items()
        }
        own = {} if ids is None else {name: ids[index] for name, index in chosen.items()}
        return _Loaded(encoder, splits, encoded, own, classes)

    def _feature_names(self, rows: Table, roles: list[str]) -> list[str]:
        if self._features is None:
            return other_columns(rows, roles + self._ignore)
        ignored = set(map(rows.find, self._ignore))
        return [name for name in self._features if rows.find(name) not in ignored]
