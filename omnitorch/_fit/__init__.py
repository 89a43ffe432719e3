"""The default learner: Algorithm 5's game, anchored at a base model and cross-fitted."""

from omnitorch._fit.fitting import fit
from omnitorch._fit.game import AnchoredGame

__all__ = ["AnchoredGame", "fit"]
