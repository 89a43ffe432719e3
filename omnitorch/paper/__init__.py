"""The algorithms of *Near-Optimal Algorithms for Omniprediction*, as it states them.

All are for a binary outcome. docs/algorithms.md maps each to its file, and states its guarantee.
"""

from omnitorch._game import OnlineGradient, WeakLearner
from omnitorch.paper._boost import boost
from omnitorch.paper._multiplicative_weights import MultiplicativeWeights
from omnitorch.paper._online_multiaccuracy import OnlineMultiaccuracy
from omnitorch.paper._online_to_batch import online_to_batch
from omnitorch.paper._oracle_efficient import oracle_efficient
from omnitorch.paper._proper_calibration import ProperCalibrator
from omnitorch.paper._rademacher import rademacher_complexity
from omnitorch.paper._resampled import Resampled
from omnitorch.paper._signed import Signed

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
