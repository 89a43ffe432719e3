"""Adapters that let a Lightning Trainer drive the anchored game."""

from omnitorch._lightning.callback import APCALCallback
from omnitorch._lightning.datamodule import OmniDataModule
from omnitorch._lightning.fit_state import has_finished, ranks_of
from omnitorch._lightning.module import OmniModule
from omnitorch._lightning.table_datamodule import Split, SplitName, TableDataModule

__all__ = [
    "APCALCallback",
    "OmniDataModule",
    "OmniModule",
    "Split",
    "SplitName",
    "TableDataModule",
    "has_finished",
    "ranks_of",
]
