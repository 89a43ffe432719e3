"""The default learner: Algorithm 5's game, anchored at a base model and cross-fitted."""

from omnitorch._fit.figures import held_out_figures
from omnitorch._fit.fitting import fit
from omnitorch._fit.game import AnchoredGame
from omnitorch._fit.migration import game_from_version_1
from omnitorch._fit.summary import predictor_of

__all__ = ["AnchoredGame", "fit", "game_from_version_1", "held_out_figures", "predictor_of"]
