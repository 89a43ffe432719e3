"""A game under a Trainer: its options, what it has published, and its part of a checkpoint."""

import copy
from dataclasses import replace
from typing import Any

import torch
from lightning import LightningModule, Trainer

from omnitorch._core import ALONE, Ranks, check_task, digest, generator_for, pack, unpack
from omnitorch._data import Rows, as_classes
from omnitorch._fit import AnchoredGame, game_from_version_1, held_out_figures, predictor_of
from omnitorch._messages import listed
from omnitorch._predictor import CHECKPOINT_VERSION, ModelAdapter, Predictor, checkpoint_version
from omnitorch.hypotheses import _as_fitted_hypotheses
from omnitorch.losses import _as_loss_class, _check_losses
from omnitorch.typing import Task


def ranks_of(trainer: Trainer) -> Ranks:
    if trainer.world_size == 1:
        return ALONE
    return Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)


class FitState:
    """A plain object, so that the base model stays out of Lightning's module tree.

    The game holds the rows, so it exists only during a fit. Between fits its state is kept.

    Attributes:
        conditions: What the game was played on. Its atoms have seen some folds and not others, so
            it can go on only where the same rows fall into the same folds.
    """

    def __init__(
        self,
        task: Task,
        classes: Any,
        output: str,
        hypotheses: Any,
        features: Any,
        groups: Any,
        losses: Any,
        seed: int,
    ) -> None:
        generator_for(seed)
        self.task, self.classes = check_task(task), as_classes(classes, task)
        self.output, self.features, self.groups, self.seed = output, features, groups, int(seed)
        self.hypotheses = _as_fitted_hypotheses(hypotheses)
        self.losses = None if losses is None else _as_loss_class(losses)
        self.game: AnchoredGame | None = None
        self.predictor: Predictor | None = None
        self.figures: dict[str, float] = {}
        self.conditions: dict[str, Any] = {}
        self._saved: dict[str, Any] | None = None

    @property
    def finished(self) -> bool:
        """Whether a game is in play, and more oracle calls have stopped helping it."""
        return self.game is not None and self.game.finished

    def adapter(self, model: Any) -> ModelAdapter:
        options: dict[str, Any] = {"features": self.features, "groups": self.groups}
        options |= {"task": self.task, "classes": self.classes}
        return ModelAdapter(
            model, output=self.output, hypotheses=self.hypotheses, flatten=False, **options
        )

    def conditions_of(self, rows: Rows, ranks: Ranks) -> dict[str, Any]:
        outcomes = [rows.target] if rows.ids is None else [rows.target, rows.ids]
        labels = torch.tensor(int(digest(outcomes, str(ranks.index))[:10], 16))
        return {
            "number of processes": ranks.count,
            "rows or their order": int(ranks.sum(labels)),
            "number of features": rows.view.features.shape[1],
            "number of groups": rows.view.groups.shape[1],
            "hypotheses": ", ".join(self.hypotheses._named()),
            "output": self.output,
            "seed": self.seed,
        }

    def new_game(self, rows: Rows, ranks: Ranks, *, go_on: bool) -> AnchoredGame:
        """A new game on these rows: from the start, or from where this one stands."""
        _check_losses(self.losses, rows.task, rows.outputs)
        game = AnchoredGame(rows, self.hypotheses, losses=self.losses, seed=self.seed, ranks=ranks)
        state = self._game_state()
        if go_on and state is not None:
            _restore(game, state)
        return game

    def copy_of_game(self) -> AnchoredGame:
        """A copy to play on, for moves that a resumed run would not repeat."""
        assert self.game is not None
        shared = (self.game.rows, self.hypotheses, self.losses)
        return copy.deepcopy(self.game, {id(part): part for part in shared})

    def publish(self, game: AnchoredGame, adapter: ModelAdapter) -> None:
        self.figures = {f"heldout_{name}": value for name, value in held_out_figures(game).items()}
        self.predictor = predictor_of(game, adapter)

    def release_rows(self) -> None:
        """Keep the game's state, and drop the game."""
        self._saved, self.game = self._game_state(), None

    def state_dict(self) -> dict[str, Any]:
        state = {"predictor": self.predictor, "figures": self.figures, "terms": self.conditions}
        return {"format_version": CHECKPOINT_VERSION, "game": self._game_state(), **pack(state)}

    def load_state_dict(self, state: Any, model: Any, *, check_model: bool = True) -> None:
        """Take a checkpoint's predictor and, if a game is in play, go on from the checkpoint's."""
        state = self._from_version_1(state) if checkpoint_version(state) == 1 else state
        predictor = self._unpack(state["predictor"], model, check_model)
        if predictor is not None:
            self._check_task(predictor)
        if self.game is not None and state["game"] is not None:
            self.check_conditions(state["terms"], self.conditions)
            _restore(self.game, state["game"])
        self.predictor, self.figures, self.conditions = predictor, state["figures"], state["terms"]
        self._saved = state["game"]
        if predictor is not None:  # these are in the checkpoint, so need not be given again
            self.output, self.features = predictor.viewer.output, predictor.viewer.features
            self.task, self.classes = predictor.task, predictor.classes

    def _check_task(self, saved: Predictor) -> None:
        """What was left at its default comes from the checkpoint, unless rows have settled it."""
        own = self.predictor if self.game is not None else None
        task, classes = (self.task, self.classes) if own is None else (own.task, own.classes)
        if task != saved.task and (task != "binary" or own is not None):
            raise ValueError(
                f'cannot load the checkpoint: its task is "{saved.task}", not "{task}"'
            )
        if classes not in (None, saved.classes):
            raise ValueError(
                f"cannot load the checkpoint: its classes are {listed(saved.classes or ())}, "
                f"not {listed(classes or ())}"
            )

    @staticmethod
    def check_conditions(saved: dict[str, Any], conditions: dict[str, Any]) -> None:
        for name, value in conditions.items():
            if saved.get(name) != value:
                raise ValueError(
                    f"cannot resume from the checkpoint: this run differs from it in its {name}"
                )

    def _from_version_1(self, state: dict[str, Any]) -> dict[str, Any]:
        """Its one hypothesis class goes on, and any other that this fit has starts afresh."""
        if state["game"] is None:
            return state
        conditions, names = dict(state["terms"]), self.hypotheses._named()
        game = game_from_version_1(state["game"], conditions["hypotheses"])
        if conditions["hypotheses"] in names:
            conditions["hypotheses"] = ", ".join(names)
        return {**state, "game": game, "terms": conditions}

    def _unpack(self, packed: Any, model: Any, check_model: bool) -> Predictor | None:
        if packed is None:
            return None
        supplied = {"model": model, "features": self.features, "groups": self.groups}
        settled = packed["viewer"]["settled"]
        if not check_model:
            adapter = {**packed["viewer"], "settled": {**settled, "fingerprints": {}}}
            packed = {**packed, "viewer": adapter}
        try:
            predictor: Predictor = unpack(packed, {**supplied, "hypotheses": self.hypotheses})
        except LookupError as error:
            raise ValueError(f"cannot load the checkpoint: {error}") from None
        if (restored := predictor.viewer.settled) is not None:
            predictor.viewer.settled = replace(restored, fingerprints=settled["fingerprints"])
        return predictor

    def _game_state(self) -> dict[str, Any] | None:
        return self._saved if self.game is None else self.game.state_dict()


def fit_state_of(module: LightningModule) -> FitState | None:
    """An `OmniModule`'s state, or None for any other module."""
    state = getattr(module, "_fit_state", None)
    return state if isinstance(state, FitState) else None


def has_finished(module: LightningModule) -> bool:
    """Whether an `OmniModule`'s fit has reached the point where `omnitorch.fit` would stop."""
    state = fit_state_of(module)
    return state is not None and state.finished


def _restore(game: AnchoredGame, state: dict[str, Any]) -> None:
    try:
        game.load_state_dict(state)
    except (LookupError, RuntimeError) as error:
        raise ValueError(f"the saved game was played with other hypotheses: {error}") from None
