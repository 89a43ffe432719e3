"""Each error, tested against the hypothesis that the predictions are the true probabilities."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from omnitorch._audit.noise import Noise, crossing
from omnitorch._audit.null import Null
from omnitorch._audit.records import LABELS, Finding, rejects
from omnitorch._audit.simulation import Simulation, quantile_cells, rank_among
from omnitorch._measures import (
    STATISTICS,
    Levels,
    Tests,
    against_competitor,
    bin_index,
    over_proper_losses,
    pool,
    residual_sums,
)

_CELLS, _FEWEST_CELLS = 512, 64
_COARSE_BINS = 15
_BY_LEVEL = ("l1_calibration_error", "linf_calibration_error", "calibration_decision_loss")
_TOO_FINE = "Measured over distinct predictions, which are too many to check; read the binned form."
_CAUTIOUS = "Checked through its upper bound, so the p-value is on the cautious side."


class Measured(NamedTuple):
    """One output's error: exactly, in the cells, and in the cells' sorted simulations."""

    exact: float
    pooled: float = math.nan
    draws: np.ndarray | None = None


@dataclass
class Checks:
    """Checks at one significance level, which allow for the number of outputs."""

    level: float
    generator: np.random.Generator
    outputs: int = 1

    @property
    def cells(self) -> int:
        return max(_CELLS // self.outputs, _FEWEST_CELLS)

    def finding(self, label: str, value: Any, p_value: Any, detectable: Any) -> Finding:
        p_value = min(float(p_value), 1.0)
        verdict = rejects(p_value, self.level)
        return Finding(label, float(value), p_value, float(detectable), verdict)

    def _simulate(self, null: Null, scores: Tensor, cells: Tensor) -> Simulation:
        draws = max(math.ceil(10 / self.level - 1e-6), 1000) - 1
        return Simulation.of(null, scores, cells, draws, self.generator)

    def simulate(self, null: Null, scores: Tensor, levels: Levels) -> Simulation:
        """Simulate outcomes in quantile cells of the scores."""
        edges = torch.from_numpy(quantile_cells(levels, self.cells))
        return self._simulate(null, scores, torch.bucketize(scores.contiguous(), edges))

    def calibration(self, null: Null, levels: Levels, cells: Simulation) -> dict[str, Measured]:
        found = {}
        for name, statistic in STATISTICS.items():
            too_fine = name in _BY_LEVEL and len(levels.values) > self.cells
            exact = float(statistic(levels))
            found[name] = Measured(exact) if too_fine else measured(statistic, levels, cells, exact)
        bins = torch.from_numpy(bin_index(null.rows.probs.numpy(), _COARSE_BINS)).long()
        binned = self._simulate(null, null.rows.probs, bins)
        for name in _BY_LEVEL:
            found[f"binned_{name}"] = measured(STATISTICS[name], binned.observed, binned)
        return found

    def competitors(
        self, null: Null, own: Levels, proper: Measured, others: list[Levels], scores: Tensor
    ) -> dict[str, Measured]:
        """The hypothesis OI error and the regret, over proper losses."""
        each = []
        for score in scores.T:
            levels = pool(score, null.rows.mass, null.rows.residuals)
            cells = self.simulate(null, score.double(), levels)
            each.append(measured(over_proper_losses, levels, cells))
        exact, pooled, draws = zip(*each, strict=True)
        largest = np.sort(self._largest(list(draws)))
        regret = max(float(against_competitor(own, other)) for other in others)
        return {
            "hypothesis_oi_error": Measured(max(exact), max(pooled), largest),
            # Regret is at most the sum of the two OI errors.
            "omniprediction_regret": Measured(regret, regret, largest + proper.draws),
        }

    def _largest(self, draws: list[np.ndarray]) -> np.ndarray:
        """Independent draws overstate the largest of dependent errors, which is the safe side."""
        return np.max([self.generator.permutation(own) for own in draws], axis=0)

    def ranked(self, name: str, errors: list[Measured], total: float) -> list[Finding]:
        """Each output's error against the largest of all, each in units of its own noise.

        The test compares pooled rows with pooled draws; its limit moves to the exact scale.
        """
        label = LABELS.get(name) or f"{LABELS[name.removeprefix('binned_')]}, {_COARSE_BINS} bins"
        draws = [error.draws for error in errors if error.draws is not None]
        if len(draws) < len(errors):
            return [Finding(label, error.exact, note=_TOO_FINE) for error in errors]
        # With one row's weight added, a class that is hardly expected cannot drown the others.
        units = [math.sqrt(np.mean(own**2)) + 1 / total for own in draws]
        largest = self._largest([own / unit for own, unit in zip(draws, units, strict=True)])
        parts, note = (2, _CAUTIOUS) if name == "omniprediction_regret" else (1, "")
        findings = []
        for (exact, pooled, _), unit in zip(errors, units, strict=True):
            p_value, limit = rank_among(pooled, largest * unit, self.level / parts)
            found = self.finding(label, exact, parts * p_value, max(limit + exact - pooled, 0))
            findings.append(replace(found, note=note))
        return findings

    def largest_sum(
        self, label: str, tested: list[tuple[Null, list[Tests]]], largest_test: float = 1
    ) -> Finding:
        """The largest |mean(test · (y − p))| over finitely many tests of each output."""
        size = torch.cat([residual_sums(null.rows, own)[1] for null, own in tested]).abs().max()
        noise = Noise.joined([Noise.of(null, own, largest_test) for null, own in tested])
        limit = crossing(noise.tail_of_largest, self.level, noise.reach.max())
        total = tested[0][0].total
        return self.finding(label, size / total, noise.tail_of_largest(size), limit / total)


def measured(
    statistic: Callable[[Levels], np.ndarray],
    levels: Levels,
    cells: Simulation,
    exact: float | None = None,
) -> Measured:
    exact = float(statistic(levels)) if exact is None else exact
    return Measured(exact, float(statistic(cells.observed)), cells.draws(statistic))


def worst_of(findings: list[Finding]) -> Finding:
    """Over the outputs: the largest error, and the least p-value."""
    clearest = min(findings, key=lambda found: found.p_value or 1.0)
    limits = [found.detectable for found in findings if found.detectable is not None]
    value = max(found.value for found in findings)
    return replace(clearest, value=value, detectable=max(limits, default=None))
