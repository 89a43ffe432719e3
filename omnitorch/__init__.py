"""Omniprediction for PyTorch: one predictor that is near-optimal for many losses at once.

Names are imported on first use, so that serving a saved predictor loads neither Lightning nor
torchmetrics, and the command line's help does not load torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_MODULES = ("functional", "hypotheses", "losses", "metrics", "paper")
_HOMES = {
    "APCALCallback": "_lightning.callback",
    "OmniDataModule": "_lightning.datamodule",
    "OmniModule": "_lightning.module",
    "OnlineOmnipredictor": "_learners.online.forecaster",
    "Predictor": "_learners.predictor",
    "TableDataModule": "_tables._datamodule",
    "audit": "_audit",
    "fit": "_learners.fit",
    "load": "_learners.loading",
}

__all__ = [
    "APCALCallback",
    "OmniDataModule",
    "OmniModule",
    "OnlineOmnipredictor",
    "Predictor",
    "TableDataModule",
    "audit",
    "fit",
    "functional",
    "hypotheses",
    "load",
    "losses",
    "metrics",
    "paper",
]

if TYPE_CHECKING:
    from omnitorch import functional, hypotheses, losses, metrics, paper
    from omnitorch._audit import audit
    from omnitorch._learners.fit import fit
    from omnitorch._learners.loading import load
    from omnitorch._learners.online.forecaster import OnlineOmnipredictor
    from omnitorch._learners.predictor import Predictor
    from omnitorch._lightning.callback import APCALCallback
    from omnitorch._lightning.datamodule import OmniDataModule
    from omnitorch._lightning.module import OmniModule
    from omnitorch._tables._datamodule import TableDataModule
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"omnitorch.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"omnitorch.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'omnitorch' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
