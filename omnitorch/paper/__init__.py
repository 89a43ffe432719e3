"""The algorithms of *Near-Optimal Algorithms for Omniprediction*, as it states them.

All are for a binary outcome. Those that several learners share are in the packages below this one.

1. Proper calibration, `ProperCalibrator`: ``paper/_proper_calibration.py``
2. APCAL: ``_game/apcal.py``, with its step size in ``_game/online.py``
3. Online omniprediction, `omnitorch.OnlineOmnipredictor`: ``_stream/head.py``
4. Multiplicative weights, `MultiplicativeWeights`: ``paper/_multiplicative_weights.py``
5. Oracle-efficient offline omniprediction, `oracle_efficient`: ``paper/_oracle_efficient.py``
6. DOWAL: ``_game/dowal.py``
7. Frank-Wolfe: ``_game/frank_wolfe.py``
8. Multiaccuracy for a finite class, `OnlineMultiaccuracy`: ``paper/_finite_multiaccuracy.py``
9. The same with a weak learner: ``paper/_weak_learner_multiaccuracy.py``
10. Boosting, `boost`: ``paper/_boost.py``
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
