"""The online forecaster: Algorithm 3 on a stream."""

from omnitorch._stream.forecaster import OnlineOmnipredictor
from omnitorch._stream.head import Settings, StreamHead
from omnitorch._stream.learner_choice import choose_learner

__all__ = ["OnlineOmnipredictor", "Settings", "StreamHead", "choose_learner"]
