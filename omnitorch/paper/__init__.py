"""The other algorithms of *Near-Optimal Algorithms for Omniprediction*, as it states them."""

from omnitorch._game import OnlineGradient, Resampled, Signed, WeakLearner
from omnitorch.paper._boost import boost
from omnitorch.paper._halves import OnlineMultiaccuracy, ProperCalibrator
from omnitorch.paper._multiplicative_weights import MultiplicativeWeights
from omnitorch.paper._online_to_batch import online_to_batch
from omnitorch.paper._oracle_efficient import oracle_efficient
from omnitorch.paper._rademacher import rademacher_complexity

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
