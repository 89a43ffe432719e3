"""The anchored game, one oracle call at a time.

Algorithm 5 gives one half of the rows to the DOWAL and the other to APCAL. Here the rows are cut
into folds. Each fold has a DOWAL that trains on the other folds, and one APCAL sees every row
through the DOWAL that did not train on it.
"""

import copy
import math
from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor

from omnitorch._core import ALONE, Ranks, Stored, generator_for, pack, unpack
from omnitorch._data import Rows, with_logit
from omnitorch._fit.additive import fit_additive
from omnitorch._fit.anchor import fit_anchor
from omnitorch._fit.folds import FOLDS, design_effect, first_copies, folds
from omnitorch._fit.head import AnchoredHead
from omnitorch._fit.held_out_apcal import LEAST_WEIGHT, HeldOutAPCAL
from omnitorch._game import DOWAL, FrankWolfe
from omnitorch._oracles import Encoded, NeuralOracle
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
        neural: The oracle if it is trained by gradient steps, else None.
        epochs: The epochs played.
        gain: How far the last epoch lowered the held-out log-loss.
    """

    solver: FrankWolfe[Stored]
    _gradient: Tensor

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
        self.neural: NeuralOracle | None = None
        self._seat(rows, None)

    @property
    def finished(self) -> bool:
        """Whether more epochs are unlikely to help. A network gets a second try at a first atom."""
        tries = 2 if self.neural and not self.solver.atoms else 1
        return self.epochs >= tries and self.gain < (1e-12 if self.oracle.exact else _SMALL_GAIN)

    @_exactly
    def play_epoch(self) -> None:
        if self.neural:
            self.neural.train()
        self.finish_epoch()

    @_exactly
    def finish_epoch(self) -> None:
        """Take the oracle's atom into the combination, if it helps on held-out rows."""
        atom, values = self.neural.atom() if self.neural else self.oracle(self._gradient)
        solver, apcal = self.solver, self.referee.apcal
        before, exponents = copy.copy(solver), apcal.exponents
        before.atoms = list(solver.atoms)
        loss = self.referee.total_loss()
        if math.exp(exponents[1]) < 2 * LEAST_WEIGHT:
            apcal.exponents = exponents.index_fill(0, torch.tensor(1), 0.0)
        solver.add(atom, values)
        self._play_rounds()
        self.epochs, self.gain = self.epochs + 1, 0.0
        gain = loss - self.referee.total_loss()
        if gain >= _LEAST_GAIN:
            self.gain = gain / self.referee.effective_rows
            if self.neural:
                self.neural.networks.clear_output()
        else:
            self.solver, apcal.exponents = before, exponents
        self._aim()

    @_exactly
    def rebase(self, rows: Rows) -> None:
        """Go on against a changed base model, whose view of the same rows this is."""
        self._seat(rows, self.state_dict())
        self._play_rounds()
        self._aim()

    @_exactly
    def figures(self) -> dict[str, float]:
        """Errors on held-out values.

        Multiaccuracy is over the constant, the groups, the atoms and the stumps' ramps.
        """
        referee, rows = self.referee, self.referee.rows
        residuals = rows.weights * (rows.target - referee.respond(referee.scores()))
        atoms = (self.solver.atom_values * self.held_out[:, None]).sum(0)
        parts = zip(self.columns.split(4096), residuals.split(4096), strict=True)
        rises = torch.stack([self.additive.ramps.rises(part) @ own for part, own in parts]).sum(0)
        sums = [
            residuals @ referee.functions[:, 2:],
            atoms @ residuals,
            2 * rises - residuals.sum(),
        ]
        total = referee.effective_rows
        return {
            "log_loss": referee.total_loss() / total,
            "calibration_error": referee.calibration_error(),
            "multiaccuracy_error": float(self.ranks.sum(torch.cat(sums)).abs().max()) / total,
        }

    @_exactly
    def head(self) -> AnchoredHead:
        """A copy that later epochs leave alone."""
        weights = self.referee.apcal.weights()
        coefficients = weights.weak[1] * self.solver.coefficients.T / FOLDS
        used = coefficients.abs().amax(1) > 1e-6
        head = AnchoredHead(
            self.additive.blend(float(weights.weak[0]), float(weights.tests[0])),
            weights.tests[1:].float(),
            self.oracle.inputs.encoder,
            self.hypotheses._sees_logit,
            [atom for atom, use in zip(self.solver.atoms, used, strict=True) if use],
            coefficients[used].float(),
            self.referee.apcal.remap(weights),
        )
        return copy.deepcopy(head).to(self.device)

    def state_dict(self) -> dict[str, Any]:
        """Plain data, the same on every rank. What depends on the rows is computed again."""
        state = {
            "epochs": self.epochs,
            "gain": self.gain,
            "encoder": self.oracle.inputs.encoder,
            "atoms": self.solver.atoms,
            "coefficients": self.solver.coefficients,
            "thresholds": self.referee.apcal.thresholds,
            "exponents": self.referee.apcal.exponents,
            "networks": self.neural.networks.state_dict() if self.neural else None,
        }
        return dict(pack(state))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._seat(self.rows, state)

    @_exactly
    def _seat(self, rows: Rows, saved: dict[str, Any] | None) -> None:
        """Fit what depends on the rows alone, and start from nothing or from a saved state."""
        state = unpack(saved, {"hypotheses": self.hypotheses})
        columns = with_logit(rows.view)
        given, first = rows, first_copies(rows.view.features)
        held_out = folds(rows.target, first, generator_for(self.seed, 0, self.ranks.index))
        anchor = fit_anchor(rows, self.ranks)
        effect = design_effect(rows, first, anchor(rows.view.logits).sigmoid(), self.ranks)
        if effect > 1.02:  # repeats of a row are no new evidence
            rows = Rows(rows.view, rows.target, rows.weights / effect)
            anchor = fit_anchor(rows, self.ranks)
        additive, logits = fit_additive(rows, columns, anchor, held_out, self.ranks)
        anchored, own = anchor(rows.view.logits), (logits * held_out).sum(0)
        if state:
            thresholds = state["thresholds"]
        else:
            thresholds = self.ranks.first(lambda: HeldOutAPCAL.place_thresholds(own))
        referee = HeldOutAPCAL(rows, anchored, thresholds, self.ranks)
        referee.functions[:, 0] = own - anchored
        if state and state["exponents"].shape != referee.apcal.exponents.shape:
            raise ValueError("the saved game was played with other groups than these")
        features = columns if self.hypotheses._sees_logit else rows.view.features
        if self.neural is None:
            self.oracle = self.hypotheses._oracle(
                features,
                generator=generator_for(self.seed, 1),
                losses=self.losses,
                copies=FOLDS,
                ranks=self.ranks,
            )
            self.neural = self.oracle if isinstance(self.oracle, NeuralOracle) else None
        self.rows, self.columns, self.held_out = given, columns, held_out
        self.additive, self.corrections, self.referee = additive, logits - anchored, referee
        self.solver = FrankWolfe[Stored](rows.weights * ~held_out, self.ranks)
        if state:
            self._resume(state, features)
        else:
            referee.play(16)
        self._aim()

    def _resume(self, state: dict[str, Any], features: Tensor) -> None:
        self.epochs, self.gain = state["epochs"], state["gain"]
        if self.neural:
            self.neural.networks.load_state_dict(state["networks"])
            self.neural.inputs, self.neural.calls = Encoded(state["encoder"], features), self.epochs
        for atom in state["atoms"]:
            self.solver.add(atom.to(self.device), self.oracle.values(atom))
        self.solver.move_to(state["coefficients"].cpu())
        self.referee.apcal.exponents = state["exponents"].cpu()

    def _play_rounds(self) -> None:
        for _ in range(3):
            self.solver.correct(self._observe())
            self._show_referee()
            self.referee.play(2)
        self.referee.play(12)

    def _show_referee(self) -> None:
        self.referee.functions[:, 1] = (self.solver.values * self.held_out).sum(0)

    def _aim(self) -> None:
        """Give the oracle the Frank-Wolfe gradient for its next call."""
        self._show_referee()
        self._gradient = self.solver.gradient(self._observe())
        if self.neural:
            self.neural.aim(self._gradient)

    def _observe(self) -> Tensor:
        """Send each DOWAL its fold's residuals, and return its labels for Frank-Wolfe."""
        referee, rows = self.referee, self.referee.rows
        weights = referee.apcal.weights()
        first, second = weights.weak.tolist()
        shared = referee.anchor + referee.functions[:, 2:] @ weights.tests.to(referee.anchor)
        preds = referee.respond(shared + first * self.corrections + second * self.solver.values)
        # With a row's mass at its variance, and R'' about 1/2, this step size makes the mirror step
        # a Newton step on log-loss, however rare the outcome is.
        variances = preds * (1 - preds)
        self.solver.masses = rows.weights * variances * ~self.held_out
        dowal = DOWAL(self.solver, proximal=True)
        dowal.observe(rows.target - preds, 1 / (2 * second * variances))
        return dowal.labels
