"""A hypothesis class as a weak learner, with one copy for each fold, fitted on the others."""

from enum import StrEnum
from typing import Any, Protocol

from torch import Tensor

from omnitorch._core import Stored
from omnitorch._fit.groundwork import Groundwork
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
        """(folds, k, N): what each fold's copy adds to every row's scores, at a weight of 1."""


class Status(StrEnum):
    ACTIVE = "active"
    SPENT = "spent"
    """Its last call added too little to be worth another."""
    STALE = "stale"
    """Its atoms were fitted against another base model."""


class OracleLearner:
    """A DOWAL for each fold, solved by Frank-Wolfe with the class's oracle.

    To the solver, a row's k outputs are k rows. To the oracle, each fold's k outputs are k copies.
    """

    tuned_on_all_rows = False
    _call: tuple[CrossEntropy, Tensor] | None = None

    def __init__(self, name: str, reader: Reader, oracle: Oracle, ground: Groundwork) -> None:
        self.name, self.reader, self.oracle, self.ground = name, reader, oracle, ground
        self.neural = oracle if isinstance(oracle, NeuralOracle) else None
        self.status = Status.ACTIVE
        self._training_weights = (ground.rows.weights * ~ground.held_out)[:, None]
        self.forget_atoms()

    @property
    def values(self) -> Tensor:
        return self.solver.values.unflatten(1, self.ground.target.shape)

    @property
    def retrains(self) -> bool:
        """Whether each call trains the same function further, whose atom replaces the last."""
        return self.neural is not None and len(self.ground.target) > 1

    def forget_atoms(self) -> None:
        ground = self.ground
        masses = ground.target.new_ones(()).expand(len(ground.held_out), ground.target.numel())
        self.solver = FrankWolfe[Stored](masses, ground.ranks)

    def prepare_call(self, preds: Tensor, weight: float) -> None:
        """Set the oracle's next problem, given each fold's predictions and APCAL's weight."""
        ground = self.ground
        # Frank-Wolfe's gradient at the DOWAL's next labels, in closed form. It is the slope of the
        # loss below, which trees and wide networks follow step by step.
        gradient = (preds - ground.target).mul_(self._training_weights / (2 * weight)).flatten(0, 1)
        scores = ground.likelihood.scores_of(preds)
        if self.retrains:
            scores.sub_(self.values, alpha=weight)
        loss = CrossEntropy(
            scores, ground.target, ground.rows.weights, ground.held_out, ground.likelihood
        )
        if self.neural:
            self.neural.set_weights(gradient, loss if self.retrains else None)
        else:
            self._call = loss, gradient

    def add_atom(self) -> None:
        """End the oracle's call. A network has had its gradient steps by now."""
        if self.neural:
            atom, values = self.neural.atom()
        else:
            assert self._call is not None
            (loss, gradient), self._call = self._call, None
            if isinstance(self.oracle, TreeOracle):
                atom, values = self.oracle.boost(loss, gradient)
            else:
                atom, values = self.oracle(gradient)
        if self.retrains:
            self.forget_atoms()
        self.solver.add(atom, values.reshape(self.solver.values.shape))
        if self.retrains:  # a full step to the new vertex
            self.solver.move_to(self.solver.coefficients + 1)

    def correct(self, preds: Tensor, weight: float) -> None:
        """Re-solve the coefficients of all the atoms."""
        masses = self.solver.masses
        self.solver.correct(self._labels(preds, weight))
        self.solver.masses = masses  # these take no memory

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
        device = self.ground.held_out.device
        self.status = Status(state["status"])
        self.reader, self.oracle.calls = state.get("reader", self.reader).to(device), state["calls"]
        if self.neural:
            self.neural.networks.load_state_dict(state["networks"])
        self.oracle.read(state["encoder"], self.reader(self.ground.rows.view))
        for atom in state["atoms"]:
            values = self.oracle.values(atom.to(device))
            self.solver.add(atom, values.reshape(self.solver.values.shape))
        self.solver.move_to(state["coefficients"].cpu())

    def _labels(self, preds: Tensor, weight: float) -> Tensor:
        """Send each DOWAL its fold's residuals, and return its labels for Frank-Wolfe."""
        # With a row's mass at its variance, and R'' about 1/2, this step size makes the mirror step
        # a Newton step on log-loss, however rare the outcome is.
        ground = self.ground
        variances = (1 - preds).mul_(preds).mul_(ground.likelihood.coupling)
        self.solver.masses = (variances * self._training_weights).flatten(1)
        dowal = DOWAL(self.solver, proximal=True)
        steps = variances.mul_(2 * weight).reciprocal_()
        dowal.observe((ground.target - preds).flatten(1), steps.flatten(1))
        return dowal.labels
