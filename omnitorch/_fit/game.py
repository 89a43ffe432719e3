"""The anchored game, one epoch at a time.

Algorithm 5 gives one half of the rows to the DOWAL and the other to APCAL. Here the rows are cut
into folds. Each fold has a DOWAL for each hypothesis class, which trains on the other folds, and
one APCAL sees every row through the DOWALs that did not train on it.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, Concatenate, ParamSpec, TypeVar

import torch
from torch import Tensor

from omnitorch._core import ALONE, Ranks, Stored, generator_for, pack, unpack
from omnitorch._data import Rows
from omnitorch._fit.averaging import final_weights
from omnitorch._fit.direct import CURVES
from omnitorch._fit.groundwork import Groundwork
from omnitorch._fit.head import AnchoredHead
from omnitorch._fit.held_out_apcal import HeldOutAPCAL
from omnitorch._fit.regions import RegionShifts, fit_regions
from omnitorch._fit.weak_learners import OracleLearner, Status
from omnitorch._oracles import NeuralOracle, TreeOracle
from omnitorch.hypotheses import HypothesisClass
from omnitorch.losses import LossClass, _cost_tables

_LEAST_EXACT_GAIN, _LEAST_GAIN = 1.0, 3.0
"""The held-out log-likelihood that an atom must add. Noise seldom adds as much.

A network or a forest must add more than one test, since it costs time at every prediction.
"""
_SMALL_GAIN = 3e-3
"""A share of the loss below which a network's or a forest's next atom is not worth its time."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@contextmanager
def exact_modes(device: torch.device) -> Iterator[None]:
    """Run outside whatever inference mode or autocast the caller has set."""
    with torch.inference_mode(False), torch.no_grad(), torch.autocast(device.type, enabled=False):
        yield


def _exactly(
    method: Callable[Concatenate["AnchoredGame", Arguments], Result],
) -> Callable[Concatenate["AnchoredGame", Arguments], Result]:
    @wraps(method)
    def wrapped(
        self: "AnchoredGame", /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        with exact_modes(self.device):
            return method(self, *args, **kwargs)

    return wrapped


class AnchoredGame:
    """An epoch is a call of each oracle that still helps, its Frank-Wolfe step, and APCAL's rounds.

    `play_epoch` does all of it. A Trainer instead steps an optimiser on ``neural_due``'s loss for
    each of its batches, and then calls `finish_epoch`. With several ranks, all of them must make
    the same calls, except to `head` and `state_dict`.

    Attributes:
        learners: A weak learner for each hypothesis class.
        epochs: The epochs played.
    """

    rows: Rows
    ground: Groundwork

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
        self.device, self.epochs = rows.target.device, 0
        self.learners: list[OracleLearner] = []
        self._regions: list[RegionShifts] = []
        classes = rows.task == "multiclass"
        self._tables = _cost_tables(losses, rows.target.shape[1]) if classes else []
        self._start(rows, None)

    @property
    def neural(self) -> NeuralOracle | None:
        """The first oracle that is trained by gradient steps, if there is one."""
        return next((learner.neural for learner in self.learners if learner.neural), None)

    @property
    def neural_due(self) -> NeuralOracle | None:
        """That oracle, if it plays in the coming epoch."""
        return self.neural if any(own.neural is self.neural for own in self._due()) else None

    @property
    def finished(self) -> bool:
        """Whether every class has stopped helping. More epochs then change nothing."""
        return all(learner.status is Status.SPENT for learner in self.learners)

    @_exactly
    def play_epoch(self) -> None:
        if neural := self.neural_due:
            neural.train()
        self.finish_epoch()

    @_exactly
    def finish_epoch(self) -> None:
        """Take each oracle's atom into its combination, if it helps on held-out rows."""
        for learner in self._due():
            if learner.neural is None or learner.neural is not self.neural:
                self._call_afresh(learner)
            self._try_atom(learner)
        self.epochs += 1
        self._end_move()

    @_exactly
    def rebase(self, rows: Rows) -> None:
        """Go on against a changed base model, whose view of the same rows this is."""
        self._start(rows, self.state_dict())
        for learner in self.learners:
            learner.status = Status.STALE
        self._play_rounds(self.learners)
        self._end_move()

    @_exactly
    def head(self) -> AnchoredHead:
        """A copy that later epochs leave alone. A learner without weight is left out of it."""
        ground, apcal, weights = self.ground, self.forecaster.apcal, self._final
        parts: list[tuple[str, Stored | None]] = [
            *((own.name, own.term) for own in ground.direct.learners),
            *((own.name, own.term()) for own in self.learners),
        ]
        terms = {
            name: term for name, term in parts if term is not None and name in weights.learners
        }
        head = AnchoredHead(
            ground.preparer,
            ground.anchor,
            weights.anchor - weights.learners.get(CURVES, 0.0),  # their term holds the anchor
            weights.tests.float(),
            list(terms.values()),
            [weights.learners[name] for name in terms],
            apcal.remap(apcal.weight_arrays(), 0 if len(ground.target) == 1 else slice(None)),
            self._regions,
        )
        return copy.deepcopy(head).to(self.device)

    def predictions(self) -> Tensor:
        """(k, N), each from the copies that did not train on its row."""
        probs = self.forecaster.predictions()
        for shift in self._regions:
            probs = shift(probs)
        return probs

    def state_dict(self) -> dict[str, Any]:
        """Plain data, the same on every rank. What depends on the rows is computed again."""
        learners = {learner.name: learner.state() for learner in self.learners}
        return dict(pack({"epochs": self.epochs, "learners": learners, **self.forecaster.state()}))

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._start(self.rows, state)

    @_exactly
    def _start(self, rows: Rows, saved: dict[str, Any] | None) -> None:
        """Fit what depends on the rows alone, and start from nothing or from a saved state."""
        state = unpack(saved, {"hypotheses": self.hypotheses})
        known = self.learners and rows is self.rows
        ground = self.ground if known else Groundwork(rows, self.seed, self.ranks)
        learners = [self._learner(ground, *named) for named in self.hypotheses._named().items()]
        forecaster = HeldOutAPCAL(ground, learners, state and state["thresholds"], self.ranks)
        if state:
            forecaster.restore(state)
            for learner in learners:
                if learner.name in state["learners"]:
                    learner.restore(state["learners"][learner.name])
        else:
            forecaster.play(16)
        self.rows, self.ground, self.learners, self.forecaster = rows, ground, learners, forecaster
        self.epochs = state["epochs"] if state else 0
        self._end_move()

    def _learner(self, ground: Groundwork, name: str, members: HypothesisClass) -> OracleLearner:
        reader, place = ground.reader_for(members), list(self.hypotheses._named()).index(name)
        # A Trainer's optimiser holds the networks, so their oracle must stay the same object.
        oracle = (self.learners and self.learners[place].neural) or members._oracle(
            reader(ground.rows.view),
            generator=generator_for(self.seed, 1 + place),
            losses=None if ground.likelihood.exclusive else self.losses,  # a basis is for 0 and 1
            copies=len(ground.held_out),
            outputs=len(ground.target),
            ranks=self.ranks,
        )
        return OracleLearner(name, reader, oracle, ground)

    def _due(self) -> list[OracleLearner]:
        """Those that play in this epoch. Networks go last, to be judged by what they add."""
        due = [learner for learner in self.learners if learner.status is not Status.SPENT]
        return sorted(due, key=lambda learner: learner.neural is not None)

    def _call_afresh(self, learner: OracleLearner) -> None:
        """Prepare the call of any oracle but the one that a Trainer may train."""
        if learner.status is Status.STALE and isinstance(learner.oracle, TreeOracle):
            learner.forget_atoms()  # or a forest for every epoch of the base model would pile up
            self.forecaster.play(12)
        learner.prepare_call(*self.forecaster.outlook(learner))
        if learner.neural:
            learner.neural.train()

    def _end_move(self) -> None:
        """Work out what `head` and a Trainer's next steps need, while all the ranks are here."""
        self._final, self._regions = final_weights(self.forecaster), []
        if self._tables:
            rows = self.forecaster.predictions(), self.ground.target, self.ground.rows.weights
            self._regions = fit_regions(self._tables, *rows, self.ranks)
        for learner in self.learners:
            if learner.neural and learner.neural is self.neural_due:
                learner.prepare_call(*self.forecaster.outlook(learner))

    def _try_atom(self, learner: OracleLearner) -> None:
        forecaster, oracle = self.forecaster, learner.oracle
        combination, weights = learner.solver.snapshot(), forecaster.state()
        loss = forecaster.total_loss()
        forecaster.revive(learner)
        learner.add_atom()
        self._play_rounds([learner])
        gain = loss - forecaster.total_loss()
        promising = learner.retrains and forecaster.has_weight(learner)
        if gain < (_LEAST_EXACT_GAIN if oracle.exact else _LEAST_GAIN):
            learner.solver.return_to(combination)
            forecaster.restore(weights)
            gain = 0.0
        elif learner.neural and not learner.retrains:
            learner.neural.networks.clear_output()
        helps = gain > (0 if oracle.exact else _SMALL_GAIN * loss) and not oracle.exhausted
        # A network often needs a second try. A wide one must have shown promise, and a small one
        # gets it unless another class has found an atom.
        found = any(own.solver.atoms for own in self.learners)
        untried = (
            learner.neural and oracle.calls == 1 and (promising if learner.retrains else not found)
        )
        learner.status = Status.ACTIVE if helps or untried else Status.SPENT

    def _play_rounds(self, changed: list[OracleLearner]) -> None:
        for _ in range(3):
            for learner in changed:
                if not learner.retrains:
                    learner.correct(*self.forecaster.outlook(learner))
            self.forecaster.play(2)
        self.forecaster.play(12)
