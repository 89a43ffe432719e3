"""``lightning.pytorch`` and ``pytorch_lightning``: one library as two unrelated sets of classes."""

from typing import TYPE_CHECKING, Any

import lightning
import pytorch_lightning
from lightning.pytorch.utilities.model_helpers import is_overridden

_LIBRARIES = (lightning.pytorch, pytorch_lightning)
DATA_MODULES = tuple(library.LightningDataModule for library in _LIBRARIES)
_MODULES = tuple(library.LightningModule for library in _LIBRARIES)
AVERAGERS = tuple(
    library.callbacks.WeightAveraging
    for library in _LIBRARIES
    if hasattr(library.callbacks, "WeightAveraging")  # since 2.6
)


if TYPE_CHECKING:  # no hook could have the argument types of both
    EitherCallback = lightning.Callback
else:

    class EitherCallback(lightning.Callback, pytorch_lightning.Callback):
        """A callback that the Trainers of both take."""


def overrides(owner: Any, hook: str) -> bool:
    """Whether it is a module or a data module that has its own version of the hook."""
    kinds = [kind for kind in (*DATA_MODULES, *_MODULES) if isinstance(owner, kind)]
    return bool(kinds) and is_overridden(hook, owner, kinds[0])
