"""Hypothesis classes: what the predictor must do as well as."""

from omnitorch.hypotheses._base import HypothesisClass
from omnitorch.hypotheses._exact import Finite, Stumps
from omnitorch.hypotheses._neural import MLP, Linear, Network
from omnitorch.hypotheses._neural import _NeuralClass as _NeuralClass
from omnitorch.hypotheses._trees import Trees
from omnitorch.hypotheses._union import _as_fitted_hypotheses as _as_fitted_hypotheses
from omnitorch.hypotheses._union import _as_hypotheses as _as_hypotheses
from omnitorch.hypotheses._union import _finite_member as _finite_member

__all__ = ["MLP", "Finite", "HypothesisClass", "Linear", "Network", "Stumps", "Trees"]
