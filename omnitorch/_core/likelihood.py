"""How scores become probabilities, for one outcome, several labels or several classes.

Every task has k outputs, and each output has a *logit*: its log-odds against the rest. A binary
outcome is the case k = 1. Corrections add up on *scores*, which are the logits themselves for
labels, and log-probabilities up to a constant for classes. All are (..., k, N).
"""

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, softplus

from omnitorch._core.stored import Stored


def log_losses(logits: Tensor, target: Tensor, weights: Tensor) -> Tensor:
    """Each entry's weighted loss, for outcomes of 0 and 1.

    torch's own subtracts two numbers the size of the logit, which leaves nothing of a loss of 1e-7.
    """
    return softplus(logits * (1 - 2 * target)) * weights


def against_rest(scores: Tensor, dim: int = -2) -> Tensor:
    """Each class's logit, from finite softmax scores. It is exact however certain a class is."""
    top, place = scores.max(dim, keepdim=True)
    others = scores.scatter(dim, place, -torch.inf)
    second = others.amax(dim, keepdim=True)
    shares = (others - second).exp()
    total = shares.sum(dim, keepdim=True)
    rest = ((total - shares) * (second - top).exp()).log1p()
    return (scores - top - rest).scatter(dim, place, top - second - total.log())


class Likelihood(Stored, tag="independent"):
    """Outputs that are each 0 or 1, whatever the others are: a sigmoid for each."""

    exclusive = False

    def __init__(self) -> None:
        super().__init__()

    def scores(self, logits: Tensor) -> Tensor:
        return logits

    def logits(self, scores: Tensor) -> Tensor:
        return scores

    def probs(self, scores: Tensor) -> Tensor:
        return scores.sigmoid()

    def normalize(self, probs: Tensor) -> Tensor:
        """Probabilities that were found one output at a time, made to fit together."""
        return probs

    def change(self, probs: Tensor, direction: Tensor) -> Tensor:
        """How fast the probabilities move along a direction of the scores."""
        return probs * (1 - probs) * direction

    def losses(self, scores: Tensor, target: Tensor) -> Tensor:
        """(..., N): each row's log-loss, summed over its labels."""
        return softplus(scores * (1 - 2 * target)).sum(-2)

    def losses_of(self, probs: Tensor, target: Tensor) -> Tensor:
        """`losses`, from probabilities strictly between 0 and 1."""
        return -torch.where(target > 0, probs.log(), (-probs).log1p()).sum(-2)


class Exclusive(Likelihood, tag="exclusive"):
    """Classes, of which each row has exactly one: a softmax."""

    exclusive = True

    def scores(self, logits: Tensor) -> Tensor:
        return logsigmoid(logits)

    def logits(self, scores: Tensor) -> Tensor:
        return against_rest(scores)

    def probs(self, scores: Tensor) -> Tensor:
        return scores.softmax(-2)

    def normalize(self, probs: Tensor) -> Tensor:
        return probs / probs.sum(-2, keepdim=True)

    def change(self, probs: Tensor, direction: Tensor) -> Tensor:
        moved = probs * direction
        return moved.addcmul_(probs, moved.sum(-2, keepdim=True), value=-1)

    def losses(self, scores: Tensor, target: Tensor) -> Tensor:
        return -scores.log_softmax(-2).mul_(target).sum(-2)

    def losses_of(self, probs: Tensor, target: Tensor) -> Tensor:
        return -(probs * target).sum(-2).log()


def likelihood_for(task: str) -> Likelihood:
    return Exclusive() if task == "multiclass" else Likelihood()
