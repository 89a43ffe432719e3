"""The anchored game, one oracle call at a time.

Algorithm 5 gives one half of the rows to the DOWAL and the other to APCAL. Here the rows are cut
into folds. Each fold has a DOWAL that trains on the other folds, and one APCAL sees every row
through the DOWAL that did not train on it.
"""

import copy
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch

from omnitorch._core import ALONE, Ranks, generator_for, pack, unpack
from omnitorch._data import Rows, with_logit
from omnitorch._fit.additive import fit_additive
from omnitorch._fit.anchor import fit_anchor
from omnitorch._fit.folds import FOLDS, design_effect, first_copies, folds
from omnitorch._fit.head import AnchoredHead
from omnitorch._fit.held_out_apcal import HeldOutAPCAL
from omnitorch._fit.weak_learners import DirectTests, OracleLearner
from omnitorch._oracles import NeuralOracle
from omnitorch.hypotheses import HypothesisClass
from omnitorch.losses import LossClass

_LEAST_GAIN = 1.0
"""The held-out log-likelihood that an atom must add. Noise seldom adds as much."""
_SMALL_GAIN = 1e-3
"""A gain for each row below which a network's or a forest's next atom is not worth its time."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _exactly(
    method: Callable[Concatenate["AnchoredGame", Arguments], Result],
) -> Callable[Concatenate["AnchoredGame", Arguments], Result]:
    """Run outside whatever inference mode or autocast the caller has set."""

    @wraps(method)
    def wrapped(
        self: "AnchoredGame", /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        with (
            torch.inference_mode(False),
            torch.no_grad(),
            torch.autocast(self.device.type, enabled=False),
        ):
            return method(self, *args, **kwargs)

    return wrapped


class AnchoredGame:
    """An epoch is one oracle call, one Frank-Wolfe step, and the rounds that follow.

    `play_epoch` does all of it. A Trainer instead steps an optimiser on ``neural.loss`` for each of
    ``neural.batches()``, and then calls `finish_epoch`. With several ranks, all of them must make
    the same calls, except to `head` and `state_dict`.

    Attributes:
        learners: A weak learner for each hypothesis class.
        epochs: The epochs played.
        gain: How far the last epoch lowered the held-out log-loss.
    """

    def __init__(
        self,
        rows: Rows,
        hypotheses: HypothesisClass,
        *,
        losses: LossClass | None = None,
        seed: int = 0,
        ranks: Ranks = ALONE,
    ) -> None:
        self.hypotheses, self.losses, self.seed, self.ranks = hypotheses, losses, seed, ranks
        self.device = rows.target.device
        self.epochs, self.gain = 0, 0.0
        self.learners: list[OracleLearner] = []
        self._start(rows, None)

    @property
    def neural(self) -> NeuralOracle | None:
        """The oracle that is trained by gradient steps, if there is one."""
        return next((learner.neural for learner in self.learners if learner.neural), None)

    @property
    def finished(self) -> bool:
        """Whether more epochs are unlikely to help. A network gets a second try at a first atom."""
        return all(map(self._is_spent, self.learners))

    @_exactly
    def play_epoch(self) -> None:
        if self.neural:
            self.neural.train()
        self.finish_epoch()

    @_exactly
    def finish_epoch(self) -> None:
        """Take each oracle's atom into its combination, if it helps on held-out rows."""
        self.gain = sum(map(self._try_atom, self.learners)) / self.forecaster.effective_rows
        self.epochs += 1
        self._prepare_calls()

    @_exactly
    def rebase(self, rows: Rows) -> None:
        """Go on against a changed base model, whose view of the same rows this is."""
        self._start(rows, self.state_dict())
        self._play_rounds()
        self._prepare_calls()

    @_exactly
    def figures(self) -> dict[str, float]:
        """Errors on held-out values.

        Multiaccuracy is over the constant, the groups, the atoms and the stumps' ramps.
        """
        forecaster, rows = self.forecaster, self.forecaster.rows
        residuals = rows.weights * (rows.target - forecaster.respond(forecaster.scores()))
        atoms = [(own.solver.atom_values * own.held_out[:, None]).sum(0) for own in self.learners]
        parts = zip(with_logit(rows.view).split(4096), residuals.split(4096), strict=True)
        ramps = self.direct.additive.ramps
        rises = torch.stack([ramps.rises(part) @ own for part, own in parts]).sum(0)
        sums = [
            residuals @ forecaster.tests,
            torch.cat(atoms) @ residuals,
            2 * rises - residuals.sum(),
        ]
        total = forecaster.effective_rows
        return {
            "log_loss": forecaster.total_loss() / total,
            "calibration_error": forecaster.calibration_error(),
            "multiaccuracy_error": float(self.ranks.sum(torch.cat(sums)).abs().max()) / total,
        }

    @_exactly
    def head(self) -> AnchoredHead:
        """A copy that later epochs leave alone."""
        forecaster, (learner,) = self.forecaster, self.learners
        weights = forecaster.apcal.weights()
        coefficients = forecaster.weight_of(learner) * learner.solver.coefficients.T / FOLDS
        used = coefficients.abs().amax(1) > 1e-6
        head = AnchoredHead(
            self.direct.additive.blend(forecaster.weight_of(self.direct), float(weights.tests[0])),
            weights.tests[1:].float(),
            learner.oracle.inputs.encoder,
            self.hypotheses._sees_logit,
            [atom for atom, use in zip(learner.solver.atoms, used, strict=True) if use],
            coefficients[used].float(),
            forecaster.apcal.remap(weights),
        )
        return copy.deepcopy(head).to(self.device)

    def state_dict(self) -> dict[str, Any]:
        """Plain data, the same on every rank. What depends on the rows is computed again."""
        (learner,), apcal = self.learners, self.forecaster.apcal
        state = {
            "epochs": self.epochs,
            "gain": self.gain,
            "thresholds": apcal.thresholds,
            "exponents": apcal.exponents,
            **learner.state(),
        }
        return dict(pack(state))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._start(self.rows, state)

    @_exactly
    def _start(self, rows: Rows, saved: dict[str, Any] | None) -> None:
        """Fit what depends on the rows alone, and start from nothing or from a saved state."""
        state, ranks = unpack(saved, {"hypotheses": self.hypotheses}), self.ranks
        columns = with_logit(rows.view)
        given, first = rows, first_copies(rows.view.features)
        held_out = folds(rows.target, first, generator_for(self.seed, 0, ranks.index))
        anchor = fit_anchor(rows, ranks)
        effect = design_effect(rows, first, anchor(rows.view.logits).sigmoid(), ranks)
        if effect > 1.02:  # repeats of a row are no new evidence
            rows = Rows(rows.view, rows.target, rows.weights / effect)
            anchor = fit_anchor(rows, ranks)
        additive, logits = fit_additive(rows, columns, anchor, held_out, ranks)
        anchored, own = anchor(rows.view.logits), (logits * held_out).sum(0)
        if state:
            thresholds = state["thresholds"]
        else:
            thresholds = ranks.first(lambda: HeldOutAPCAL.place_thresholds(own))
        features = columns if self.hypotheses._sees_logit else rows.view.features
        # A Trainer's optimiser holds the networks, so their oracle must stay the same object.
        oracle = self.neural or self.hypotheses._oracle(
            features,
            generator=generator_for(self.seed, 1),
            losses=self.losses,
            copies=FOLDS,
            ranks=ranks,
        )
        direct = DirectTests(additive, logits - anchored)
        learners = [OracleLearner(oracle, rows, held_out, ranks)]
        forecaster = HeldOutAPCAL(rows, anchored, [direct, *learners], held_out, thresholds, ranks)
        if state and state["exponents"].shape != forecaster.apcal.exponents.shape:
            raise ValueError("the saved game was played with other groups than these")
        self.rows, self.direct, self.learners, self.forecaster = given, direct, learners, forecaster
        if state:
            self.epochs, self.gain = state["epochs"], state["gain"]
            learners[0].restore(state, features, self.epochs)
            forecaster.apcal.exponents = state["exponents"].cpu()
        else:
            forecaster.play(16)
        self._prepare_calls()

    def _is_spent(self, learner: OracleLearner) -> bool:
        tries = 2 if learner.neural and not learner.solver.atoms else 1
        return self.epochs >= tries and self.gain < (1e-12 if learner.oracle.exact else _SMALL_GAIN)

    def _try_atom(self, learner: OracleLearner) -> float:
        """Keep the learner's next atom and return the log-likelihood that it adds, or return 0."""
        forecaster = self.forecaster
        combination, exponents = learner.solver.snapshot(), forecaster.apcal.exponents
        loss = forecaster.total_loss()
        forecaster.revive(learner)
        learner.add_atom()
        self._play_rounds()
        gain = loss - forecaster.total_loss()
        if gain < _LEAST_GAIN:
            learner.solver.return_to(combination)
            forecaster.apcal.exponents = exponents
            return 0.0
        if learner.neural:
            learner.neural.networks.clear_output()
        return gain

    def _play_rounds(self) -> None:
        forecaster = self.forecaster
        for _ in range(3):
            for learner in self.learners:
                learner.correct(forecaster.fold_predictions(), forecaster.weight_of(learner))
            forecaster.play(2)
        forecaster.play(12)

    def _prepare_calls(self) -> None:
        preds = self.forecaster.fold_predictions()
        for learner in self.learners:
            learner.prepare_call(preds, self.forecaster.weight_of(learner))
