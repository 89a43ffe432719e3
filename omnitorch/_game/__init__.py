"""The players of the paper's game: APCAL, Frank-Wolfe and the weak agnostic learners."""

from omnitorch._game.apcal import APCAL, Crossing, Remap, first_crossing, uniform_grid
from omnitorch._game.basis import Basis, needs_every_threshold
from omnitorch._game.dowal import DOWAL, drawn_shares
from omnitorch._game.frank_wolfe import FrankWolfe
from omnitorch._game.moments import Moments, as_doubles, clipped
from omnitorch._game.online import (
    LARGEST_LOGIT,
    OnlineGame,
    Schedule,
    check_grid_size,
    check_horizon,
    logit_game,
    paper_game,
)
from omnitorch._game.online_gradient import OnlineGradient
from omnitorch._game.thresholds import OnlineBasis, SeenThresholds, online_basis
from omnitorch._game.weak_learner import WeakLearner, as_learner, read_features, read_labels

__all__ = [
    "APCAL",
    "DOWAL",
    "LARGEST_LOGIT",
    "Basis",
    "Crossing",
    "FrankWolfe",
    "Moments",
    "OnlineBasis",
    "OnlineGame",
    "OnlineGradient",
    "Remap",
    "Schedule",
    "SeenThresholds",
    "WeakLearner",
    "as_doubles",
    "as_learner",
    "check_grid_size",
    "check_horizon",
    "clipped",
    "drawn_shares",
    "first_crossing",
    "logit_game",
    "needs_every_threshold",
    "online_basis",
    "paper_game",
    "read_features",
    "read_labels",
    "uniform_grid",
]
