"""k-fold resampling, which lets the labels depend on what a weak learner played."""

from collections.abc import Mapping
from typing import Any, Self

from torch import Tensor

from omnitorch._core import check_count, generator_for
from omnitorch._game import WeakLearner, as_learner
from omnitorch.typing import ArrayLike


class Resampled(WeakLearner, tag="resampled_learner"):
    """k-fold resampling: each round plays the mean of k hypotheses drawn from a learner.

    The labels may then depend on what was played, as residuals do, at a cost of about 1 / √k a
    round. The paper takes k of the order of T ln T.

    Args:
        learner: A randomized learner. It is copied.
        draws: Their number k.
        seed: Fixes the draws.

    Raises:
        TypeError: A learner is no `WeakLearner`.
        ValueError: ``draws`` is not a positive whole number.
    """

    def __init__(self, learner: WeakLearner, draws: int, *, seed: int = 0) -> None:
        generator_for(seed)
        super().__init__()
        self.learner, self.draws = as_learner(learner), check_count("draws", draws)
        self.seed, self._rounds = int(seed), 0

    def forward(self, features: ArrayLike) -> Tensor:
        return self.learner.sample(features, generator_for(self.seed, self._rounds), self.draws)

    def update(self, features: ArrayLike, labels: ArrayLike) -> None:
        self.learner.update(features, labels)
        self._rounds += 1

    def _learnt(self) -> dict[str, Any]:
        return {
            "learner": self.learner,
            "draws": self.draws,
            "seed": self.seed,
            "rounds": self._rounds,
        }

    @classmethod
    def _restore(cls, state: dict[str, Any], supplied: Mapping[str, Any]) -> Self:
        learner = cls(state["learner"], state["draws"], seed=state["seed"])
        learner._rounds = state["rounds"]
        return learner
