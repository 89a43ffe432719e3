"""A hypothesis class as a weak learner, with one copy for each fold, fitted on the others."""

from enum import StrEnum
from typing import Any, Protocol

from torch import Tensor

from omnitorch._core import Ranks, Stored
from omnitorch._data import Rows
from omnitorch._fit.head import AtomSum
from omnitorch._fit.reading import Reader
from omnitorch._game import DOWAL, FrankWolfe
from omnitorch._oracles import CrossEntropy, NeuralOracle, Oracle, TreeOracle


class FoldLearner(Protocol):
    """What APCAL weighs."""

    @property
    def name(self) -> str: ...

    @property
    def tuned_on_all_rows(self) -> bool:
        """Whether its held-out values are a little optimistic, from penalties that saw them."""

    @property
    def values(self) -> Tensor:
        """(folds, N): what each fold's copy adds to the logit of every row, at a weight of 1."""


class Status(StrEnum):
    ACTIVE = "active"
    SPENT = "spent"
    """Its last call added too little to be worth another."""
    STALE = "stale"
    """Its atoms were fitted against another base model."""


class OracleLearner:
    """A DOWAL for each fold, solved by Frank-Wolfe with the class's oracle."""

    tuned_on_all_rows = False
    _preds: Tensor
    _gradient: Tensor

    def __init__(
        self, name: str, reader: Reader, oracle: Oracle, rows: Rows, held_out: Tensor, ranks: Ranks
    ) -> None:
        self.name, self.reader, self.oracle = name, reader, oracle
        self.rows, self.held_out, self.ranks = rows, held_out, ranks
        self.neural = oracle if isinstance(oracle, NeuralOracle) else None
        self.status = Status.ACTIVE
        self.forget_atoms()

    @property
    def values(self) -> Tensor:
        return self.solver.values

    def forget_atoms(self) -> None:
        self.solver = FrankWolfe[Stored](self.rows.weights * ~self.held_out, self.ranks)

    def prepare_call(self, preds: Tensor, weight: float) -> None:
        """Set the oracle's next problem, given each fold's predictions and APCAL's weight."""
        self._preds, self._gradient = preds, self.solver.gradient(self._labels(preds, weight))
        if self.neural:
            self.neural.set_weights(self._gradient)

    def add_atom(self) -> None:
        """End the oracle's call. A network has had its gradient steps by now."""
        if self.neural:
            found = self.neural.atom()
        elif isinstance(self.oracle, TreeOracle):
            # The gradient is the slope of this loss. Trees follow the loss itself, step by step.
            rows = self.rows
            loss = CrossEntropy(self._preds.logit(), rows.target, rows.weights, self.held_out)
            found = self.oracle.boost(loss, self._gradient)
        else:
            found = self.oracle(self._gradient)
        self.solver.add(*found)

    def correct(self, preds: Tensor, weight: float) -> None:
        """Re-solve the coefficients of all the atoms."""
        self.solver.correct(self._labels(preds, weight))

    def term(self) -> AtomSum | None:
        """The mean of the folds' combinations, or None if it comes to nothing."""
        coefficients = self.solver.coefficients.T / len(self.values)
        used = coefficients.abs().amax(1) > 1e-7
        atoms = [atom for atom, use in zip(self.solver.atoms, used, strict=True) if use]
        encoder = self.oracle.inputs.encoder
        return AtomSum(self.reader, encoder, atoms, coefficients[used].float()) if atoms else None

    def state(self) -> dict[str, Any]:
        return {
            "status": self.status.value,
            "calls": self.oracle.calls,
            "reader": self.reader,
            "encoder": self.oracle.inputs.encoder,
            "atoms": self.solver.atoms,
            "coefficients": self.solver.coefficients,
            "networks": self.neural.networks.state_dict() if self.neural else None,
        }

    def restore(self, state: dict[str, Any]) -> None:
        device = self.held_out.device
        self.status = Status(state["status"])
        self.reader, self.oracle.calls = state.get("reader", self.reader).to(device), state["calls"]
        if self.neural:
            self.neural.networks.load_state_dict(state["networks"])
        self.oracle.read(state["encoder"], self.reader(self.rows.view))
        for atom in state["atoms"]:
            self.solver.add(atom.to(device), self.oracle.values(atom))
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
