"""The online forecaster: Algorithm 3 on a stream."""

from omnitorch._stream.forecaster import OnlineOmnipredictor, check_grid_size

__all__ = ["OnlineOmnipredictor", "check_grid_size"]
