"""The distributional online weak agnostic learner, or DOWAL (Algorithm 6)."""

from typing import Generic

import numpy as np
import torch
from torch import Tensor

from omnitorch._game.frank_wolfe import Atom, FrankWolfe, regularizer_gradient


def drawn_shares(chances: Tensor, draws: int, generator: torch.Generator) -> Tensor:
    """The share of ``draws`` independent draws that each entry of the last dimension gets."""
    # A multinomial draw of the counts takes a time that does not grow with their number.
    source = np.random.default_rng(int(torch.randint(2**62, (), generator=generator)))
    counts = source.multinomial(draws, (chances / chances.sum(-1, keepdim=True)).numpy())
    return torch.from_numpy(counts / draws)


class DOWAL(Generic[Atom]):
    """Turns each round's residuals on a fixed sample into labels for regularised ERM.

    A round is `observe`, and then `solver.solve` or `solver.correct` on `labels`. The solver's
    combination is then the next function to play.

    Args:
        solver: Holds the sample's masses and the current combination.
        proximal: Regularise towards the last combination (mirror descent), so that the oracle sees
            the latest residuals alone. Otherwise follow the regularised leader, as the paper does.
    """

    def __init__(self, solver: FrankWolfe[Atom], *, proximal: bool = False) -> None:
        self.solver, self.proximal = solver, proximal
        self.labels = solver.values.new_zeros(()).expand_as(solver.values)

    def observe(self, residuals: Tensor, step_size: float | Tensor) -> None:
        """Receive r_t = y − p_t(x) on the sample. The step size is η, or one for each row."""
        past = regularizer_gradient(self.solver.values) if self.proximal else self.labels
        self.labels = (step_size * residuals.view_as(past)).add_(past)

    def resample(self, draws: int, generator: torch.Generator) -> Tensor:
        """k-fold resampling: the coefficients of the mean of k atoms drawn from the combination.

        What the coefficients leave of a total of 1 goes to the zero function.
        """
        coefficients = self.solver.coefficients
        rest = (1 - coefficients.abs().sum(1, keepdim=True)).clamp(min=0)
        chances = torch.cat([coefficients.abs(), rest], dim=1)
        return coefficients.sign() * drawn_shares(chances, draws, generator)[:, :-1]
