"""``lightning.pytorch`` and ``pytorch_lightning``: one library as two unrelated sets of classes."""

from typing import TYPE_CHECKING, Any

import lightning
from lightning.pytorch.utilities.model_helpers import is_overridden
from lightning.pytorch.utilities.rank_zero import rank_zero_module

# Both libraries send their messages to the logger of whichever was imported last.
_LOGGER = rank_zero_module.log
import pytorch_lightning  # noqa: E402

rank_zero_module.log = _LOGGER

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
