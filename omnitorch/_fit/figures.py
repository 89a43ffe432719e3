"""The errors that a game has left, on held-out values."""

from typing import cast

import torch
from torch import Tensor

from omnitorch._fit.additive import Additive
from omnitorch._fit.game import AnchoredGame, exact_modes
from omnitorch.functional import proper_calibration_error

_CHUNK_ROWS = 4096


def held_out_figures(game: AnchoredGame) -> dict[str, float]:
    """Every rank must call this. Each error is the largest over the outputs.

    Multiaccuracy is over the constant, the groups, the atoms and the stumps' ramps.
    """
    forecaster = game.forecaster
    with exact_modes(game.device):
        probs, total = game.predictions(), forecaster.effective_rows
        return {
            "log_loss": forecaster.mean_loss(forecaster.loss_of(probs)),
            "calibration_error": _calibration_error(game, probs),
            "multiaccuracy_error": float(_test_sums(game, probs).abs().max()) / total,
        }


def _test_sums(game: AnchoredGame, probs: Tensor) -> Tensor:
    ground, curves = game.ground, game.ground.direct.curves
    residuals = ground.rows.weights * (ground.target - probs)
    sums = [residuals @ game.forecaster.tests]
    for learner in game.learners:
        for values in learner.solver.atom_values.unbind(1):
            sums.append((ground.held_out_part(values.view_as(learner.values)) * residuals).sum(1))
    if curves:
        columns = curves.reader(ground.rows.view).split(_CHUNK_ROWS)
        for own, additive in zip(residuals[curves.outputs], curves.additives, strict=True):
            ramps = cast(Additive, additive).ramps
            parts = zip(columns, own.split(_CHUNK_ROWS), strict=True)
            rises = torch.stack([ramps.rises(part) @ rows for part, rows in parts])
            sums.append(2 * rises.sum(0) - own.sum())
    return game.ranks.sum(torch.cat([own.flatten() for own in sums]))


def _calibration_error(game: AnchoredGame, probs: Tensor) -> float:
    """The randomized predictor's proper calibration error, from its mass on each grid point."""
    grid, probs = game.forecaster.apcal.grid, probs.cpu().contiguous()
    lower = (torch.bucketize(probs, grid) - 1).clamp_(0, len(grid) - 2)
    chances = ((probs - grid[lower]) / grid.diff()[lower]).clamp_(0, 1)
    cells, weights = (
        lower.add_(game.ground.target.cpu().long(), alpha=len(grid)),
        game.ground.rows.weights.cpu().double(),
    )
    masses = weights.new_zeros(len(probs), 2 * len(grid))
    masses.scatter_add_(1, cells, (1 - chances) * weights).scatter_add_(
        1, cells + 1, chances * weights
    )
    points, labels = grid.repeat(2), torch.arange(2).repeat_interleave(len(grid))
    errors = [
        proper_calibration_error(points, labels, weights=own) for own in game.ranks.sum(masses)
    ]
    return float(max(errors))
