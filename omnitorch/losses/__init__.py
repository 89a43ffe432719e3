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
from omnitorch.losses._standard import (
    GLM,
    Absolute,
    CostSensitive,
    CostTable,
    Hinge,
    Log,
    Squared,
    VShaped,
    ZeroOne,
)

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
