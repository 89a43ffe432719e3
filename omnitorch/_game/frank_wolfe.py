"""Frank-Wolfe for entropy-regularised ERM (Algorithm 7), with an explicit convex combination.

For labels y and row masses m it minimises

    Σ_i m_i [R(c(x_i)) − y_i c(x_i)],    R(u) = (u + 2) log((u + 2) / 2) − u,

over the convex hull of a class that is closed under negation. R is the paper's (u + 2) log(u + 2)
less its tangent at 0, which leaves its curvature alone and moves its minimum from −1 to 0. An atom
and its negation share one signed coefficient, so the hull is the ℓ1 ball of coefficients.

Several problems over the same rows, one for each fold, are solved side by side: labels, masses and
an atom's values are all (copies, rows).
"""

from collections.abc import Callable
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from omnitorch._core import ALONE, Ranks
from omnitorch._game.simplex import minimize_on_l1_ball

Atom = TypeVar("Atom")
_IDLE_CALLS = 3
"""So many corrective steps in a row without a gain, and no later one would have any."""


def regularizer_gradient(values: Tensor) -> Tensor:
    return (values / 2).log1p_()


class Combination(NamedTuple, Generic[Atom]):
    """A solver's state at one moment, which its later steps leave alone."""

    atoms: tuple[Atom, ...]
    atom_values: Tensor
    coefficients: Tensor
    values: Tensor


class FrankWolfe(Generic[Atom]):
    """The combination c = Σ_j α_j s_j, with each atom's values on the rows. It starts at c = 0."""

    def __init__(self, masses: Tensor, ranks: Ranks = ALONE) -> None:
        self.masses, self.ranks = masses, ranks
        self.atoms: list[Atom] = []
        self.atom_values = masses.new_zeros(len(masses), 0, masses.shape[1])
        self.coefficients = torch.zeros(len(masses), 0, dtype=torch.float64)
        self.values = masses.new_zeros(()).expand_as(masses)

    def snapshot(self) -> Combination[Atom]:
        return Combination(tuple(self.atoms), self.atom_values, self.coefficients, self.values)

    def return_to(self, snapshot: Combination[Atom]) -> None:
        atoms, self.atom_values, self.coefficients, self.values = snapshot
        self.atoms = list(atoms)

    def gradient(self, labels: Tensor) -> Tensor:
        """The row weights w for the ERM oracle, which minimises Σ_i w_i s(x_i)."""
        return (regularizer_gradient(self.values) - labels).mul_(self.masses)

    def add(self, atom: Atom, values: Tensor) -> None:
        """Take an atom in, with a coefficient of 0."""
        self.atoms.append(atom)
        self.atom_values = torch.cat([self.atom_values, values[:, None]], dim=1)
        self.coefficients = torch.nn.functional.pad(self.coefficients, (0, 1))

    def prune(self) -> None:
        """Let go of the atoms that no copy uses."""
        used = self.coefficients.any(0)
        self.atoms = [atom for atom, use in zip(self.atoms, used.tolist(), strict=True) if use]
        self.atom_values = self.atom_values[:, used.to(self.atom_values.device)]
        self.coefficients = self.coefficients[:, used]

    def move_to(self, coefficients: Tensor) -> None:
        self.coefficients = coefficients
        self.values = (coefficients.to(self.masses)[:, None] @ self.atom_values)[:, 0]

    def correct(self, labels: Tensor, iterations: int = 1) -> None:
        """The fully corrective step: re-solve the coefficients of all the atoms held so far.

        Each iteration is a Newton step. It minimises a quadratic model over the ℓ1 ball exactly.
        """
        for _ in range(iterations if self.atoms else 0):
            slopes = self.atom_values @ self.gradient(labels)[..., None]
            weighted = self.atom_values * (self.masses / (self.values + 2))[:, None]
            sums = self.ranks.sum(torch.cat([weighted @ self.atom_values.mT, slopes], dim=2))
            solved = [
                minimize_on_l1_ball(model[:, :-1], model[:, -1], start)
                for model, start in zip(
                    sums.cpu().double().numpy(), self.coefficients.numpy(), strict=True
                )
            ]
            self.move_to(torch.from_numpy(np.stack(solved)))

    def solve(
        self,
        labels: Tensor,
        oracle: Callable[[Tensor], tuple[Atom, Tensor]],
        *,
        tolerance: float,
        max_calls: int,
        steps: Literal["fixed", "corrective"] = "fixed",
    ) -> float:
        """Call the oracle until the duality gap, which bounds the excess objective, is small.

        Corrective steps also stop once they cannot lower the objective, as rounding or an inexact
        oracle may bring about. The gap sums over all rows, so a tight one needs float64 masses.

        Args:
            labels: y, which holds the paper's factor η.
            oracle: Takes row weights, and returns the minimising atom and its values.
            tolerance: ε.
            max_calls: The most oracle calls to make.
            steps: The paper's step sizes 2 / (t + 1), or fully corrective steps.

        Returns:
            The last gap measured, the largest over the copies.
        """
        gap, least, idle = float("inf"), float("inf"), 0
        for call in range(1, max_calls + 1):
            gradient = self.gradient(labels)
            atom, values = oracle(gradient)
            gap = float(self.ranks.sum((gradient * (self.values - values)).sum(1)).max())
            if gap <= tolerance:
                break
            vertex = self._vertex(atom, values)
            if steps == "fixed":
                self.move_to(self.coefficients.lerp(vertex, 2 / (call + 1)))
            else:
                self.correct(labels, iterations=3)
                objective = self._objective(labels) if call < max_calls else least
                least, idle = min(least, objective), 0 if objective < least else idle + 1
                if idle == _IDLE_CALLS:
                    break
        return gap

    def _objective(self, labels: Tensor) -> float:
        values = self.values
        terms = (values + 2) * regularizer_gradient(values) - values * (1 + labels)
        return float(self.ranks.sum((self.masses * terms).sum()))

    def _vertex(self, atom: Atom, values: Tensor) -> Tensor:
        """The coefficients of this atom alone. One that is held already is not added again."""
        for sign in (1, -1):
            differs = (self.atom_values != sign * values[:, None]).any(2).any(0)
            known = (self.ranks.sum(differs.int()) == 0).nonzero()
            if len(known):
                vertex = torch.zeros_like(self.coefficients)
                vertex[:, int(known[0])] = sign
                return vertex
        self.add(atom, values)
        vertex = torch.zeros_like(self.coefficients)
        vertex[:, -1] = 1
        return vertex
