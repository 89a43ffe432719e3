"""Sums of trees as an oracle: gradient boosting on a weighted cross-entropy."""

import torch
from torch import Tensor

from omnitorch._core import Ranks, Stored, generator_for, thinned
from omnitorch._oracles.atoms import FAITHFUL_SIZE, as_atom
from omnitorch._oracles.binning import bin_columns, place_cuts
from omnitorch._oracles.contrasts import fit_contrasts
from omnitorch._oracles.encoding import Encoded
from omnitorch._oracles.forest import Forest
from omnitorch._oracles.grower import Grower
from omnitorch._oracles.objective import CrossEntropy
from omnitorch._oracles.oracle import Oracle
from omnitorch.losses import LossClass

_PLAIN_RATE = 0.4
_MOST_TREES, _DEPTH = 1000, 7
_MANY_OUTPUTS, _SHALLOW_DEPTH = 16, 5
_MOST_TREE_OUTPUTS, _MOST_HASTE = 6000, 2.0
"""Trees times outputs in a fit. Many outputs thus get fewer trees, which take larger steps."""
_FIRST_RATE, _LAST_RATE, _RATE_RISE = 0.08, 0.26, 0.004
"""Faint patterns need small steps and end soon. Strong ones go on, and can take large ones."""
_PATIENCE, _MOST_PATIENCE = 10, 30
"""In trees. It grows with the outputs, since a tree may serve only one of them."""
_PROGRESS = 1e-4
"""The share of the held-out loss by which it must fall to count as a new best."""
_OVERRUN, _SHARED_OVERRUN = 1.25, 1.6
"""The copies' mean is less noisy than each, so it gains from more trees than one would.

Trees for several outputs can go further, since each output's step is shrunk by its noise.
"""


class TreeOracle(Oracle):
    """``count`` and ``depth`` may be None, to suit the call."""

    PLAIN_COUNT, PLAIN_DEPTH = 32, 4
    """For a call without held-out rows, which nothing else would keep from learning noise."""

    def __init__(
        self,
        features: Tensor,
        count: int | None,
        depth: int | None,
        losses: LossClass | None,
        sharp: bool,
        ranks: Ranks,
        seed: int,
    ) -> None:
        if not features.shape[1]:
            raise ValueError("the hypothesis class is empty: its features have no columns")
        self.count, self.depth, self.losses, self.sharp = count, depth, losses, sharp
        self.ranks, self.seed = ranks, seed
        self.read(ranks.first(lambda: fit_contrasts(features)), features)

    def read(self, encoder: Stored, features: Tensor) -> None:
        self.inputs = Encoded(encoder, features, cache=False)
        self._binned: tuple[Tensor, Tensor] | None = None

    def __call__(self, weights: Tensor) -> tuple[Stored, Tensor]:
        sizes = weights.abs()
        first, second = self.ranks.sum(torch.stack([sizes.sum(1), sizes.square().sum(1)]))
        sizes = sizes * (first / second.clamp(min=1e-30))[:, None]  # to the effective rows
        loss = CrossEntropy(
            torch.zeros_like(weights)[:, None], (weights < 0).float()[:, None], sizes
        )
        return self.boost(loss, weights)

    def boost(self, loss: CrossEntropy, weights: Tensor) -> tuple[Stored, Tensor]:
        """The atom and its values. ``weights`` choose the basis function, as in a plain call."""
        self.calls += 1
        forest = self._grow(loss)
        return as_atom(
            forest,
            self.inputs,
            weights,
            self.losses,
            self.sharp,
            self.ranks,
            FAITHFUL_SIZE,
            loss.scores.shape[1],
        )

    def _grow(self, loss: CrossEntropy) -> Forest:
        plain, (cuts, bins) = loss.held_out is None, self._bins()
        seed = generator_for(self.seed, self.calls).initial_seed()
        outputs = loss.scores.shape[1]
        usual = _DEPTH if outputs < _MANY_OUTPUTS else _SHALLOW_DEPTH
        depth = self.depth or (self.PLAIN_DEPTH if plain else usual)
        grower, watch = Grower(bins, depth, seed, self.ranks), _Watch(loss, self.ranks)
        weights, likelihood = loss.training_weights(), loss.likelihood
        scores, trees = loss.scores.clone(), []
        most = min(_MOST_TREES, _MOST_TREE_OUTPUTS // outputs + 1)
        haste = min((_MOST_TREES / most) ** 0.5, _MOST_HASTE)
        self.exhausted = outputs > 1 and not self.count
        for index in range(self.count or (self.PLAIN_COUNT if plain else most)):
            probs = likelihood.probs(scores)
            slopes = (loss.target - probs).mul_(weights)
            tree = grower.grow(slopes, probs.addcmul_(probs, probs, value=-1).mul_(weights))
            leaves = tree.leaves * (_PLAIN_RATE if plain or self.count else haste * _rate(index))
            scores += leaves.gather(2, tree.leaf_of_row)
            trees.append((tree.columns, cuts[tree.columns, tree.bins], leaves.mT.squeeze(2)))
            if watch.says_stop(scores):
                # With a basis of other functions, the atom keeps only a part of the forest.
                self.exhausted = self.losses is None
                break
        return Forest(*(torch.stack(part, dim=1) for part in zip(*trees, strict=True)))

    def _bins(self) -> tuple[Tensor, Tensor]:
        if self._binned is None:
            inputs = self.inputs
            cuts = self.ranks.first(lambda: place_cuts(inputs.encoder(thinned(inputs.features))))
            cuts = cuts.to(inputs.features.device)
            self._binned = cuts, torch.cat([bin_columns(part, cuts) for _, part in inputs], dim=1)
        return self._binned


def _rate(index: int) -> float:
    return min(_FIRST_RATE + _RATE_RISE * index, _LAST_RATE)


class _Watch:
    """Follows the loss on held-out rows, summed over the copies, tree by tree."""

    def __init__(self, loss: CrossEntropy, ranks: Ranks) -> None:
        self.loss, self.ranks = loss, ranks
        self.trees = self.best_trees = 0
        outputs = loss.scores.shape[1]
        self.patience = min(_PATIENCE * outputs**0.5, _MOST_PATIENCE)
        self.interval = min(outputs // 4 + 1, _PATIENCE)
        self.overrun = _OVERRUN if outputs == 1 else _SHARED_OVERRUN
        if loss.held_out is not None:
            self.copy_of_row = loss.held_out.byte().argmax(0).expand_as(loss.scores[:1])
            self.best = self._total(loss.scores)

    def says_stop(self, scores: Tensor) -> bool:
        if self.loss.held_out is None:
            return False
        self.trees += 1
        if self.trees % self.interval:
            return False
        total = self._total(scores)
        if total < self.best * (1 - _PROGRESS):
            self.best, self.best_trees = total, self.trees
        return self.trees >= max(self.best_trees + self.patience, self.overrun * self.best_trees)

    def _total(self, scores: Tensor) -> float:
        losses = self.loss.likelihood.losses(
            scores.gather(0, self.copy_of_row)[0], self.loss.target
        )
        return float(self.ranks.sum((losses * self.loss.weights).sum()))
