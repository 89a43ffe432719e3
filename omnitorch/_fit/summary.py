"""A game's predictor, with what its fit found."""

from itertools import pairwise

import torch
from torch import Tensor

from omnitorch._core import by_output, thinned
from omnitorch._data import View
from omnitorch._fit.game import AnchoredGame, exact_modes
from omnitorch._predictor import Head, ModelAdapter, Predictor, in_chunks

_SAMPLE_ROWS, _SCREENING_ROWS = 128, 32
_MOST_COLUMNS = 48
_BLOCKS, _KEPT_BLOCKS = 32, 8
_NAMED_FEATURES = 10
_CERTAIN = 24.0  # a base model that is certain and wrong would have an infinite loss
_LEAST_MOVEMENT = 1e-9


def predictor_of(game: AnchoredGame, adapter: ModelAdapter) -> Predictor:
    """Later epochs leave it alone. Every rank must call this."""
    head, ranks = game.head(), game.ranks
    names = [name for own in adapter.column_names() for name in own]
    with exact_modes(game.device):
        losses = _losses_by_stage(game, adapter.has_base)
        features = ranks.first(lambda: _features_that_matter(head, game.rows.view, names))
    stages = list(losses.items())
    predictor = Predictor(adapter, head)
    predictor._extras["summary"] = {
        "rows": int(ranks.sum(torch.tensor(len(game.rows)))),
        "epochs": max(learner.oracle.calls for learner in game.learners),
        "log_loss_before": stages[0][1],
        "log_loss_after": stages[-1][1],
        "added": {name: before - after for (_, before), (name, after) in pairwise(stages)},
        "features": features,
    }
    return predictor


def _losses_by_stage(game: AnchoredGame, has_base: bool) -> dict[str, float]:
    """The held-out log-loss as the parts of the score come in, one after another."""
    forecaster, rows = game.forecaster, game.ground.rows

    def total(scores: Tensor) -> float:
        each = forecaster.likelihood.losses(scores, forecaster.target) * rows.weights
        return float(game.ranks.sum(each.cpu().double().sum()))

    base = forecaster.likelihood.scores(by_output(game.rows.view.logits).clamp(-_CERTAIN, _CERTAIN))
    anchored = total(game.ground.anchored)
    totals = {"base": total(base) if has_base else anchored, "rescaling": anchored}
    for count, name in enumerate(["single features", *(own.name for own in game.learners)]):
        totals[name] = forecaster.total_loss(without=game.learners[count:])
    if forecaster.likelihood.exclusive and game.losses is not None:
        totals["declared losses"] = forecaster.loss_of(game.predictions())
    return {name: forecaster.mean_loss(value) for name, value in totals.items()}


def _features_that_matter(head: Head, view: View, names: list[str]) -> dict[str, float]:
    """How far a prediction moves, on average, when a column takes another row's value.

    The moves of several outputs are added up.
    """
    sample = view.take(thinned(torch.arange(len(view.logits)), _SAMPLE_ROWS))
    columns = torch.arange(len(names))
    # Of many columns, only the blocks that matter most are looked into.
    while len(columns) > _MOST_COLUMNS:
        blocks = columns.tensor_split(_BLOCKS)
        best = _movements(head, sample.take(slice(_SCREENING_ROWS)), blocks).topk(_KEPT_BLOCKS)
        columns = torch.cat([blocks[place] for place in best.indices])
    if not len(columns):
        return {}
    movements, order = _movements(head, sample, columns.split(1)).sort(descending=True, stable=True)
    found = list(zip(columns[order].tolist(), movements.tolist(), strict=True))[:_NAMED_FEATURES]
    return {names[column]: size for column, size in found if size > _LEAST_MOVEMENT}


def _movements(head: Head, sample: View, blocks: tuple[Tensor, ...]) -> Tensor:
    rows, width = sample.features.shape
    swapped = torch.zeros(len(blocks) + 1, width + sample.codes.shape[1], dtype=torch.bool)
    for mask, block in zip(swapped, blocks, strict=False):  # the last copy stays as it is
        mask[block] = True
    masks = swapped[:, None].to(sample.codes.device).tensor_split([width], dim=2)
    features, codes = (
        torch.where(mask, part.roll(1, 0), part).flatten(0, 1)
        for mask, part in zip(masks, (sample.features, sample.codes), strict=True)
    )
    logits, groups = (torch.cat([part] * len(swapped)) for part in (sample.logits, sample.groups))
    preds = in_chunks(head, View(logits, features, groups, codes), head).reshape(len(swapped), -1)
    return (preds[:-1] - preds[-1]).abs().sum(1).cpu() / rows
