"""`OmniDataModule`, and the loaders that it hands to the Trainer."""

import itertools
import math
from collections import UserList
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from lightning import LightningDataModule
from lightning.pytorch.trainer.states import TrainerFn
from torch.utils.data import DataLoader

from omnitorch._core import seeded
from omnitorch._data import Batch, is_whole, read_batches, training_ids
from omnitorch._lightning.fit_state import fit_state_of, ranks_of
from omnitorch._lightning.namespaces import DATA_MODULES, overrides
from omnitorch.typing import ArrayLike, Data, Ids

USAGE = "trainer.fit(module, datamodule=ot.OmniDataModule(loader))"


class OpaqueBatch:
    """A batch that the Trainer neither casts nor moves. It is empty for a step on cached rows."""

    def __init__(self, batch: Batch | None = None) -> None:
        self.batch = batch


class _Steps:
    """So many steps on cached rows. A step's rows follow from its number, so there is no state."""

    def __init__(self, count: int, limit: float) -> None:
        # The Trainer refuses a fraction of the batches that comes to less than one.
        self.count = max(count, math.floor(1 / limit) + 1) if 0 < limit < 1 else count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[OpaqueBatch]:
        return itertools.repeat(OpaqueBatch(), self.count)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


class _Repeatable:
    def __init__(self, start: Callable[[], Iterator[OpaqueBatch]]) -> None:
        self.start = start

    def __iter__(self) -> Iterator[OpaqueBatch]:
        return self.start()


def repeatable(data: Any) -> Any:
    """A generator can be read only once, so its batches are kept."""
    return list(data) if isinstance(data, Iterator) else data


def has_loader(data: Any, stage: str) -> bool:
    return isinstance(data, DATA_MODULES) and overrides(data, f"{stage}_dataloader")


class OmniDataModule(LightningDataModule):
    """The rows for an `OmniModule`.

    A fit reads them once and trains on the cached result, so an epoch does not depend on the
    loader's batch size. ``validate``, ``test`` and ``predict`` go through the same rows.

    Args:
        data: What `omnitorch.fit` takes, or a LightningDataModule. The fit reads that one's
            training loader, so the base model must not have been trained on it. Its other loaders
            serve their own stages.
        weights: (N,) row weights, in the dataset's order.
        scores: (N,) outputs of a model that is not at hand, in the dataset's order.
        ids: Who or what each row is about, in the dataset's order; or a column's or a key's name.

    Raises:
        TypeError: A Trainer uses it with another module than an `OmniModule`.
    """

    def __init__(
        self,
        data: Data,
        *,
        weights: ArrayLike | None = None,
        scores: ArrayLike | None = None,
        ids: Ids | None = None,
    ) -> None:
        super().__init__()
        self._data = repeatable(data)
        self._given = {"weights": weights, "scores": scores, "ids": ids}
        self._wrapped = data if isinstance(data, DATA_MODULES) else None
        if self._wrapped is not None:
            self.prepare_data_per_node = self._wrapped.prepare_data_per_node

    def prepare_data(self) -> None:
        if self._wrapped is not None:
            self._wrapped.prepare_data()

    def setup(self, stage: str) -> None:
        if self.trainer is not None and fit_state_of(self.trainer.lightning_module) is None:
            raise TypeError(
                "an OmniDataModule feeds an OmniModule; beside a module of your own, use "
                "ot.APCALCallback(data=held_out_loader)"
            )
        if self._wrapped is not None:
            self._wrapped.trainer = self.trainer
            self._wrapped.setup(stage)

    def teardown(self, stage: str) -> None:
        if self._wrapped is not None:
            self._wrapped.teardown(stage)

    def train_dataloader(self) -> Iterable[Any]:
        if self.trainer is None:
            raise RuntimeError(f"an OmniDataModule serves batches only to a Trainer: write {USAGE}")
        module: Any = self.trainer.lightning_module
        count, interval = module._steps, self.trainer.val_check_interval
        if count == 1 and isinstance(interval, int):  # an exact oracle's steps are all idle
            count = interval
        return _Steps(count, self.trainer.limit_train_batches)

    def val_dataloader(self) -> Iterable[Any]:
        if self.trainer is not None and self.trainer.state.fn == TrainerFn.FITTING:
            # Even without rows to validate on, since monitors may wait for a validation to end.
            return _Steps(1, self.trainer.limit_val_batches)
        return self._loader("val")

    def test_dataloader(self) -> Iterable[Any]:
        return self._loader("test")

    def predict_dataloader(self) -> Iterable[Any]:
        return self._loader("predict")

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        if self._wrapped is None or isinstance(batch, OpaqueBatch):
            return batch
        batch = self._wrapped.on_before_batch_transfer(batch, dataloader_idx)
        return self._wrapped.on_after_batch_transfer(batch, dataloader_idx)

    def _fitted_on(self) -> dict[str, Any]:
        """The arguments with which to read the rows of the fit."""
        columns = dict(self._given)
        others = getattr(self.trainer and self.trainer.lightning_module, "_given", {})
        for name, column in others.items():
            if column is not None and columns[name] is not None:
                raise ValueError(f"{name}= is given twice: to OmniModule and to OmniDataModule")
            columns[name] = columns[name] if column is None else column
        if self._wrapped is None:
            return {"data": self._data, **columns}
        if columns["ids"] is None:
            columns["ids"] = training_ids(self._wrapped)
        return {"data": self._wrapped.train_dataloader(), "prepare": self._prepare, **columns}

    def _validated_on(self) -> list[dict[str, Any]]:
        """The same for each loader that a fit validates on."""
        found = self._data.val_dataloader() if has_loader(self._data, "val") else None
        several = isinstance(found, list | tuple) and all(isinstance(f, DataLoader) for f in found)
        loaders = found if several else [] if found is None else [found]
        return [{"data": loader, "prepare": self._prepare} for loader in loaders or ()]

    def _prepare(self, batch: Any) -> Any:
        return self.on_after_batch_transfer(batch, 0)

    def _loader(self, stage: str) -> Any:
        if self._wrapped is not None:
            return getattr(self._wrapped, f"{stage}_dataloader")()
        arguments = self._fitted_on()
        if self.trainer is not None:
            module: Any = self.trainer.lightning_module
            targets = module._adapter().target_reader()
            arguments |= {"ranks": ranks_of(self.trainer), "targets": targets}

        def start() -> Iterator[OpaqueBatch]:
            with seeded(0):  # so that ranks recognise the same data behind random transforms
                stream = (OpaqueBatch(batch) for _, batch in read_batches(**arguments))
            # A rank without a batch would skip the loop, and the others would wait for it.
            yield next(stream, OpaqueBatch())
            yield from stream

        # A fractional batch limit needs a length. A plain list would be taken for several loaders.
        sized = is_whole(self._data) or getattr(self.trainer, f"limit_{stage}_batches", 1) < 1
        return UserList(start()) if sized else _Repeatable(start)
