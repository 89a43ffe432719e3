"""The weights that a checkpoint holds, which need not be the module's."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning import Trainer

from omnitorch._lightning.namespaces import AVERAGERS


@contextmanager
def weights_of(checkpoint: dict[str, Any], trainer: Trainer) -> Iterator[None]:
    """Lend the module the weights that a checkpoint in the making will end up with."""
    module, final = trainer.lightning_module, dict(checkpoint)
    for callback in getattr(trainer, "callbacks", ()):
        # One that comes later in the list has yet to put its average in.
        if isinstance(callback, AVERAGERS) and "current_model_state" not in final:
            callback.on_save_checkpoint(trainer, module, final)
    if "current_model_state" not in final:
        yield
        return
    own = copy.deepcopy(module.state_dict())
    try:
        module.load_state_dict(final["state_dict"], strict=False)
        yield
    finally:
        module.load_state_dict(own, strict=False)
