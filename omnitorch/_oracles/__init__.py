"""ERM oracles: each turns row weights into the function that correlates best with them."""

from omnitorch._oracles.atoms import join_links
from omnitorch._oracles.columns import ColumnOracle, Picked
from omnitorch._oracles.encoding import Encoded, Ramps, Raw, Standardized
from omnitorch._oracles.links import (
    CURVE_STEPS,
    Affine,
    Linked,
    Step,
    best_signed,
    between,
    search_for,
    step_search,
)
from omnitorch._oracles.networks import Networks, Perceptron, UserNetworks
from omnitorch._oracles.neural import NeuralOracle, Training
from omnitorch._oracles.objective import CrossEntropy
from omnitorch._oracles.oracle import Oracle
from omnitorch._oracles.trees import TreeOracle
from omnitorch._oracles.union import UnionOracle

__all__ = [
    "CURVE_STEPS",
    "Affine",
    "ColumnOracle",
    "CrossEntropy",
    "Encoded",
    "Linked",
    "Networks",
    "NeuralOracle",
    "Oracle",
    "Perceptron",
    "Picked",
    "Ramps",
    "Raw",
    "Standardized",
    "Step",
    "Training",
    "TreeOracle",
    "UnionOracle",
    "UserNetworks",
    "best_signed",
    "between",
    "join_links",
    "search_for",
    "step_search",
]
