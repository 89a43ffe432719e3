"""Adapters that let a Lightning Trainer drive the anchored game."""

from omnitorch._lightning.callback import APCALCallback
from omnitorch._lightning.datamodule import OmniDataModule
from omnitorch._lightning.fit_state import ranks_of
from omnitorch._lightning.module import OmniModule
from omnitorch._lightning.table_datamodule import Split, TableDataModule

__all__ = ["APCALCallback", "OmniDataModule", "OmniModule", "Split", "TableDataModule", "ranks_of"]
