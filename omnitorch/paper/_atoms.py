"""Algorithm 5's bookkeeping: the atoms that its oracle found, each kept once."""

import torch
from torch import Tensor

from omnitorch._core import Stored, digest
from omnitorch._oracles import Linked, Oracle, Picked, join_links


class NumberingOracle:
    """An oracle that answers with an atom's number, the same each time that it finds that atom."""

    def __init__(self, inner: Oracle) -> None:
        self.inner, self.calls = inner, 0
        self.atoms: list[Stored] = []
        self._numbers: dict[str, int] = {}

    def __call__(self, weights: Tensor) -> tuple[int, Tensor]:
        atom, values = self.inner(weights.float())
        self.calls += 1
        key = digest([*atom.parameters(), *atom.buffers()])
        if self._numbers.setdefault(key, len(self.atoms)) == len(self.atoms):
            self.atoms.append(atom)
        return self._numbers[key], values.to(weights.dtype)


def join_atoms(atoms: list[Stored]) -> list[Stored]:
    """Atoms with the same values in the same order. An exact class's become one module."""
    pairs = [(atom.scorer, atom.link) for atom in atoms if isinstance(atom, Linked)]
    picks = [scorer.columns for scorer, _ in pairs if isinstance(scorer, Picked)]
    if not atoms or len(picks) < len(atoms):
        return atoms
    return [Linked(Picked(torch.cat(picks)), join_links([link for _, link in pairs]))]
