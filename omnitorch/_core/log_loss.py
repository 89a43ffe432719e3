"""Log-loss from logits, for outcomes of any rarity."""

from torch import Tensor
from torch.nn.functional import softplus


def log_losses(logits: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    """Each row's weighted loss, for outcomes of 0 and 1.

    torch's own subtracts two numbers the size of the logit, which leaves nothing of a loss of 1e-7.
    """
    return softplus(logits * (1 - 2 * target)) * weights
