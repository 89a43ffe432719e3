"""The empirical Rademacher complexity, in which the offline bounds are stated."""

from typing import NamedTuple

import torch

from omnitorch._core import check_count, generator_for
from omnitorch._data import as_inputs
from omnitorch.hypotheses import _as_hypotheses
from omnitorch.losses import _as_loss_class
from omnitorch.typing import Hypotheses, Inputs, Losses


class Estimate(NamedTuple):
    value: float
    standard_error: float

    def __float__(self) -> float:
        return self.value


def rademacher_complexity(
    hypotheses: Hypotheses | None,
    features: Inputs,
    *,
    losses: Losses | None = None,
    draws: int = 32,
    seed: int = 0,
) -> Estimate:
    """Estimate E_σ max_c mean(σ · c(x)) over random signs σ, with one oracle call for each draw.

    The class is the one that the learners use: ± the basis of ``losses`` composed with
    ``hypotheses``. The estimate is unbiased for `Finite` and `Stumps`. A neural oracle may miss the
    maximum, so its estimate is of a lower bound.

    Args:
        hypotheses: As in `omnitorch.fit`.
        features: (N, ...) rows, as the hypotheses see them.
        losses: As in `omnitorch.fit`.
        draws: The number of sign vectors, at least 2.
        seed: Fixes the signs and a neural oracle's training.

    Returns:
        ``value`` and its ``standard_error``.

    Raises:
        ValueError: There are no rows, or fewer than 2 draws.

    Example:
        >>> from omnitorch.hypotheses import Stumps
        >>> rademacher_complexity(Stumps(), [[0.0], [1.0]])  # stumps fit any signs on two points
        Estimate(value=1.0, standard_error=0.0)
    """
    if check_count("draws", draws) < 2:
        raise ValueError("draws must be at least 2, for a standard error")
    members, generator = _as_hypotheses(hypotheses), generator_for(seed)
    losses = None if losses is None else _as_loss_class(losses)
    found = []
    with torch.inference_mode(False):
        matrix = members._read(as_inputs(features)).detach().clone()
        if not len(matrix):
            raise ValueError("features has no rows")
        oracle = members._oracle(matrix, generator=generator, losses=losses, sharp=True)
        for _ in range(draws):
            signs = 2 * torch.randint(2, (1, len(matrix)), generator=generator).float() - 1
            signs = signs.to(matrix.device)
            found.append(float((signs * oracle(-signs)[1]).mean()))
    maxima = torch.tensor(found, dtype=torch.float64)
    return Estimate(float(maxima.mean()), float(maxima.std()) / draws**0.5)
