"""Losses, which turn a probability into a decision, and the paper's classes of them."""

from omnitorch.losses._base import Custom, Loss
from omnitorch.losses._base import _as_loss as _as_loss
from omnitorch.losses._classes import (
    BoundedVariationLosses,
    ConvexLipschitzLosses,
    FiniteLosses,
    GLMLosses,
    LipschitzLosses,
    LossClass,
    ProperLosses,
)
from omnitorch.losses._classes import _as_loss_class as _as_loss_class
from omnitorch.losses._costs import CostSensitive, CostTable
from omnitorch.losses._standard import (
    GLM,
    Absolute,
    Hinge,
    Log,
    Squared,
    VShaped,
    ZeroOne,
)
from omnitorch.losses._tasks import _check_losses as _check_losses
from omnitorch.losses._tasks import _cost_tables as _cost_tables
from omnitorch.losses._tasks import _decide as _decide
from omnitorch.losses._tasks import _incurred as _incurred
from omnitorch.losses._tasks import _promised as _promised

__all__ = [
    "GLM",
    "Absolute",
    "BoundedVariationLosses",
    "ConvexLipschitzLosses",
    "CostSensitive",
    "CostTable",
    "Custom",
    "FiniteLosses",
    "GLMLosses",
    "Hinge",
    "LipschitzLosses",
    "Log",
    "Loss",
    "LossClass",
    "ProperLosses",
    "Squared",
    "VShaped",
    "ZeroOne",
]
