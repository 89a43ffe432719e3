"""The weak learners that APCAL weighs. Each has one copy for each fold, fitted on the others."""

from typing import Any, NamedTuple, Protocol

from torch import Tensor

from omnitorch._core import Ranks, Stored
from omnitorch._data import Rows
from omnitorch._fit.additive import Additive
from omnitorch._game import DOWAL, FrankWolfe
from omnitorch._oracles import Encoded, NeuralOracle, Oracle


class FoldLearner(Protocol):
    @property
    def values(self) -> Tensor:
        """(folds, N): what each fold's copy adds to the logit of every row, at a weight of 1."""


class DirectTests(NamedTuple):
    """The piecewise-linear fit, which no epoch changes."""

    additive: Additive
    values: Tensor


class OracleLearner:
    """A hypothesis class as a weak learner: a DOWAL for each fold, solved by Frank-Wolfe."""

    gradient: Tensor
    """The row weights for the oracle's next call."""

    def __init__(self, oracle: Oracle, rows: Rows, held_out: Tensor, ranks: Ranks) -> None:
        self.oracle, self.rows, self.held_out = oracle, rows, held_out
        self.neural = oracle if isinstance(oracle, NeuralOracle) else None
        self.solver = FrankWolfe[Stored](rows.weights * ~held_out, ranks)

    @property
    def values(self) -> Tensor:
        return self.solver.values

    def add_atom(self) -> None:
        """End the oracle's call. A network has had its gradient steps by now."""
        self.solver.add(*self.neural.atom() if self.neural else self.oracle(self.gradient))

    def correct(self, preds: Tensor, weight: float) -> None:
        """Re-solve the atoms' coefficients, given each fold's predictions and APCAL's weight."""
        self.solver.correct(self._labels(preds, weight))

    def prepare_call(self, preds: Tensor, weight: float) -> None:
        self.gradient = self.solver.gradient(self._labels(preds, weight))
        if self.neural:
            self.neural.set_weights(self.gradient)

    def state(self) -> dict[str, Any]:
        return {
            "encoder": self.oracle.inputs.encoder,
            "atoms": self.solver.atoms,
            "coefficients": self.solver.coefficients,
            "networks": self.neural.networks.state_dict() if self.neural else None,
        }

    def restore(self, state: dict[str, Any], features: Tensor, calls: int) -> None:
        if self.neural:
            self.neural.networks.load_state_dict(state["networks"])
            self.neural.inputs, self.neural.calls = Encoded(state["encoder"], features), calls
        for atom in state["atoms"]:
            self.solver.add(atom.to(features.device), self.oracle.values(atom))
        self.solver.move_to(state["coefficients"].cpu())

    def _labels(self, preds: Tensor, weight: float) -> Tensor:
        """Send each DOWAL its fold's residuals, and return its labels for Frank-Wolfe."""
        # With a row's mass at its variance, and R'' about 1/2, this step size makes the mirror step
        # a Newton step on log-loss, however rare the outcome is.
        variances = preds * (1 - preds)
        self.solver.masses = self.rows.weights * variances * ~self.held_out
        dowal = DOWAL(self.solver, proximal=True)
        dowal.observe(self.rows.target - preds, 1 / (2 * weight * variances))
        return dowal.labels
