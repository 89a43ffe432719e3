"""The forecaster that plays Algorithm 8 or Algorithm 9, whichever suits its class."""

from omnitorch._core import generator_for
from omnitorch._game import OnlineGame, WeakLearner, check_horizon, online_basis
from omnitorch._predictor import ModelAdapter
from omnitorch._stream import OnlineOmnipredictor, Settings, StreamHead, choose_learner
from omnitorch.paper._finite_multiaccuracy import finite_multiaccuracy_game
from omnitorch.paper._weak_learner_multiaccuracy import weak_learner_multiaccuracy_game
from omnitorch.typing import ArrayLike, Features, Groups, Hypotheses, Losses


class OnlineMultiaccuracy(OnlineOmnipredictor, tag="online_multiaccuracy"):
    """Multiaccuracy without calibration: predict 1 where the weighted probes are positive, else 0.

    It is APCAL on the grid {0, 1} without thresholds, so nothing is drawn at random. A `Finite`
    class gives Algorithm 8. A ``learner`` or a neural class gives Algorithm 9. The methods are
    those of `omnitorch.OnlineOmnipredictor`.

    Args:
        hypotheses, features, groups, losses, learner, horizon, seed, thresholds: As in
            `omnitorch.OnlineOmnipredictor`.

    Raises:
        ValueError: An option is out of range, or conflicts with another.
        TypeError: The hypothesis class cannot learn online.
    """

    def __init__(
        self,
        hypotheses: Hypotheses | None = None,
        *,
        features: Features | None = None,
        groups: Groups | None = None,
        losses: Losses | None = None,
        learner: WeakLearner | None = None,
        horizon: int | None = None,
        seed: int = 0,
        thresholds: ArrayLike | None = None,
    ) -> None:
        choice = choose_learner(hypotheses, learner, seed)
        settings = Settings(
            horizon=check_horizon(horizon),
            finite=choice.finite,
            sees_logit=choice.sees_logit,
            calibrates=False,
        )
        adapter = ModelAdapter(features=features, groups=groups, hypotheses=choice.hypotheses)
        basis = online_basis(losses, thresholds, finite=choice.finite)
        self._assemble(adapter, StreamHead(settings, choice.learner, basis, generator_for(seed, 1)))

    def _new_game(self, has_base_model: bool, functions: int) -> OnlineGame:
        horizon = self.head.settings.horizon
        if self.head.learner is None:
            return finite_multiaccuracy_game(functions, horizon)
        return weak_learner_multiaccuracy_game(functions - 1, horizon)
