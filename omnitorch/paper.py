"""The other algorithms of *Near-Optimal Algorithms for Omniprediction*, as it states them."""

from omnitorch._game.multiplicative_weights import MultiplicativeWeights
from omnitorch._game.online_gradient import OnlineGradient
from omnitorch._game.weak import Resampled, Signed, WeakLearner
from omnitorch._learners.offline.boost import boost
from omnitorch._learners.offline.online_to_batch import online_to_batch
from omnitorch._learners.offline.oracle_efficient import oracle_efficient
from omnitorch._learners.offline.rademacher import rademacher_complexity
from omnitorch._learners.online.halves import OnlineMultiaccuracy, ProperCalibrator

__all__ = [
    "MultiplicativeWeights",
    "OnlineGradient",
    "OnlineMultiaccuracy",
    "ProperCalibrator",
    "Resampled",
    "Signed",
    "WeakLearner",
    "boost",
    "online_to_batch",
    "oracle_efficient",
    "rademacher_complexity",
]
