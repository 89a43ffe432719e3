"""From ``hypotheses=`` and ``learner=`` to the weak learner that a stream plays."""

from typing import NamedTuple

from omnitorch._game import OnlineGradient, WeakLearner, as_learner
from omnitorch.hypotheses import Finite, HypothesisClass, _as_hypotheses
from omnitorch.typing import Hypotheses


class LearnerChoice(NamedTuple):
    """The class and its learner. ``finite`` and ``sees_logit`` are as in `Settings`."""

    hypotheses: HypothesisClass
    learner: WeakLearner | None  # None where APCAL tracks each function of a finite class itself
    finite: bool
    sees_logit: bool


def choose_learner(
    hypotheses: Hypotheses | None, learner: WeakLearner | None, seed: int
) -> LearnerChoice:
    members = _as_hypotheses(hypotheses)
    finite = isinstance(members, Finite)
    if learner is None:
        default = None if finite else OnlineGradient(members, seed=seed)
        return LearnerChoice(members, default, finite, members._sees_logit)
    if not (finite or hypotheses is None):
        raise ValueError("with learner=, hypotheses must be Finite or left out")
    return LearnerChoice(members, as_learner(learner), finite, sees_logit=False)
