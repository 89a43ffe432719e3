"""What the callback borrows from a user's run: its module, its batch hooks and its loader."""

from typing import Any

from lightning import LightningDataModule, Trainer
from torch import nn

from omnitorch._core import is_compiled
from omnitorch._data import Prepare
from omnitorch._lightning.datamodule import has_loader
from omnitorch._lightning.fit_state import ranks_of
from omnitorch._lightning.namespaces import overrides
from omnitorch._predictor import evaluating


def first_ranks_module(trainer: Trainer) -> nn.Module:
    """The user's module as the first rank has it, which is what a checkpoint holds.

    Running statistics differ between ranks. The other ranks get a twin that shares the module's
    parameters and has the first rank's buffers, so that the module itself stays as it is.
    """
    module, ranks = trainer.lightning_module, ranks_of(trainer)
    own = list(module.buffers())
    first = ranks.first(lambda: own)
    if ranks.index == 0 or not own or any(map(is_compiled, module.modules())):
        return module
    buffers = {id(old): new.to(old.device) for old, new in zip(own, first, strict=True)}

    def twin(layer: Any) -> nn.Module:
        made = object.__new__(type(layer))
        vars(made).update(
            vars(layer),
            _buffers={name: buffers.get(id(old)) for name, old in layer._buffers.items()},
            _modules={k: v if v is None else twin(v) for k, v in layer._modules.items()},
        )
        vars(made).pop("forward", None)  # DDP leaves the original's bound method there
        return made

    return twin(module)


def batch_hooks(trainer: Trainer) -> Prepare | None:
    """The user's own batch hooks, if there are any, run as they would be in a validation."""
    module, data = trainer.lightning_module, getattr(trainer, "datamodule", None)
    names = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
    owners: list[Any] = [data if overrides(data, name) else module for name in names]
    if not any(map(overrides, owners, names)):
        return None

    def prepare(batch: Any) -> Any:
        stage, trainer.validating = trainer.state.stage, True
        try:
            with evaluating(module):
                batch = trainer.precision_plugin.convert_input(batch)
                batch = owners[0].on_before_batch_transfer(batch, 0)
                return trainer.strategy.batch_to_device(batch, module.device)
        finally:
            trainer.state.stage = stage

    return prepare


def held_out_loader(data: LightningDataModule, trainer: Trainer) -> Any:
    trained_on = data is getattr(trainer, "datamodule", None)
    if not trained_on:
        data.trainer = trainer
        if trainer.local_rank == 0:
            data.prepare_data()
        trainer.strategy.barrier()
        data.setup("fit")
    if has_loader(data, "val"):
        return data.val_dataloader()
    if trained_on:
        raise ValueError(
            "APCALCallback needs rows that the model is not trained on, but this "
            "LightningDataModule has no val_dataloader"
        )
    return data.train_dataloader()
