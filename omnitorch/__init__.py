"""Omniprediction for PyTorch: one predictor that is near-optimal for many losses at once.

Names are imported on first use, so that serving a saved predictor loads neither Lightning nor
torchmetrics, and the command line's help does not load torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_MODULES = ("functional", "hypotheses", "losses", "metrics", "paper", "typing")
_HOMES = {
    "APCALCallback": "_lightning",
    "OmniDataModule": "_lightning",
    "OmniModule": "_lightning",
    "OnlineOmnipredictor": "_stream",
    "Predictor": "_predictor",
    "Report": "_audit",
    "TableDataModule": "_lightning",
    "audit": "_audit",
    "fit": "_fit",
    "load": "_loading",
    "load_adult": "_datasets",
}

__all__ = [
    "APCALCallback",
    "OmniDataModule",
    "OmniModule",
    "OnlineOmnipredictor",
    "Predictor",
    "Report",
    "TableDataModule",
    "audit",
    "fit",
    "functional",
    "hypotheses",
    "load",
    "load_adult",
    "losses",
    "metrics",
    "paper",
    "typing",
]


def _unpickle(version: int, tag: str, state: dict[str, Any]) -> Any:
    """Pickles name this function, so it keeps its name, its arguments and its place for ever."""
    importlib.import_module("omnitorch._loading")  # which registers every tag
    return importlib.import_module("omnitorch._core.stored").unpickle(version, tag, state)


if TYPE_CHECKING:
    from omnitorch import functional, hypotheses, losses, metrics, paper, typing
    from omnitorch._audit import Report, audit
    from omnitorch._datasets import load_adult
    from omnitorch._fit import fit
    from omnitorch._lightning import APCALCallback, OmniDataModule, OmniModule, TableDataModule
    from omnitorch._loading import load
    from omnitorch._predictor import Predictor
    from omnitorch._stream import OnlineOmnipredictor
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"omnitorch.{name}")
        if name in _HOMES:
            return getattr(importlib.import_module(f"omnitorch.{_HOMES[name]}"), name)
        raise AttributeError(f"module 'omnitorch' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
