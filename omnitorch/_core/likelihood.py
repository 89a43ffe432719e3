"""How scores become probabilities, for one outcome, several labels or several classes.

Every task has k outputs, and each output has a *logit*: its log-odds against the rest. A binary
outcome is the case k = 1. Corrections add up on *scores*, which are the logits themselves for
labels, and log-probabilities up to a constant for classes. All are (..., k, N).
"""

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy, logsigmoid, softplus


def against_rest(scores: Tensor, dim: int = -2) -> Tensor:
    """Each class's logit, from finite softmax scores. It is exact however certain a class is."""
    top, place = scores.max(dim, keepdim=True)
    others = scores.scatter(dim, place, -torch.inf)
    second = others.amax(dim, keepdim=True)
    shares = (others - second).exp()
    total = shares.sum(dim, keepdim=True)
    rest = ((total - shares) * (second - top).exp()).log1p()
    return (scores - top - rest).scatter(dim, place, top - second - total.log())


def by_output(values: Tensor) -> Tensor:
    """(k, N), from a row's (N,) or (N, k) values."""
    return values[None] if values.ndim == 1 else values.T


class Likelihood:
    """Outputs that are each 0 or 1, whatever the others are: a sigmoid for each.

    Attributes:
        coupling: The loss curves at most this many times as much as along one output at a time.
    """

    exclusive, coupling = False, 1.0

    def scores(self, logits: Tensor) -> Tensor:
        return logits

    def logits(self, scores: Tensor) -> Tensor:
        return scores

    def probs(self, scores: Tensor) -> Tensor:
        return scores.sigmoid()

    def scores_of(self, probs: Tensor) -> Tensor:
        return probs.logit()

    def normalize(self, probs: Tensor) -> Tensor:
        """Probabilities that were found one output at a time, made to fit together."""
        return probs

    def pool(self, values: Tensor) -> Tensor:
        """Sums over the outputs that depend on each other, along the last dimension but one."""
        return values

    def change(self, probs: Tensor, direction: Tensor) -> Tensor:
        """How fast the probabilities move along a direction of the scores."""
        return probs * (1 - probs) * direction

    def bend(self, probs: Tensor, direction: Tensor) -> Tensor:
        """Half of their second derivative along it."""
        return self.change(probs, (0.5 - probs) * direction.square())

    def losses(self, scores: Tensor, target: Tensor) -> Tensor:
        """Each row's log-loss, in the shape that `pool` gives."""
        # torch's own subtracts two numbers the size of the logit, which leaves nothing of 1e-7.
        return softplus(scores * (1 - 2 * target))

    def losses_of(self, probs: Tensor, target: Tensor) -> Tensor:
        """`losses`, from probabilities strictly between 0 and 1."""
        return binary_cross_entropy(probs, target, reduction="none")


class Exclusive(Likelihood):
    """Classes, of which each row has exactly one: a softmax."""

    exclusive, coupling = True, 2.0

    def scores(self, logits: Tensor) -> Tensor:
        return logsigmoid(logits)

    def logits(self, scores: Tensor) -> Tensor:
        return against_rest(scores)

    def probs(self, scores: Tensor) -> Tensor:
        return scores.softmax(-2)

    def scores_of(self, probs: Tensor) -> Tensor:
        return probs.log()

    def normalize(self, probs: Tensor) -> Tensor:
        return probs / self.pool(probs)

    def pool(self, values: Tensor) -> Tensor:
        return values.sum(-2, keepdim=True)

    def change(self, probs: Tensor, direction: Tensor) -> Tensor:
        moved = probs * direction
        return moved.addcmul_(probs, self.pool(moved), value=-1)

    def bend(self, probs: Tensor, direction: Tensor) -> Tensor:
        return self.change(probs, (direction - self.pool(probs * direction)).square_()) / 2

    def losses(self, scores: Tensor, target: Tensor) -> Tensor:
        return -self.pool(scores.log_softmax(-2) * target)

    def losses_of(self, probs: Tensor, target: Tensor) -> Tensor:
        return -self.pool(probs * target).log()


def likelihood_for(task: str) -> Likelihood:
    return Exclusive() if task == "multiclass" else Likelihood()
