"""Each error, tested against the hypothesis that the predictions are the true probabilities."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from omnitorch._audit.noise import CELLS, Noise, Simulation, crossing, quantile_cells, rank_among
from omnitorch._audit.records import LABELS, Finding, Group
from omnitorch._measures import (
    STATISTICS,
    Levels,
    Predictions,
    Tests,
    against_competitor,
    bin_index,
    over_proper_losses,
    pool,
    residual_sums,
)

_COARSE_BINS = 15
_WORST_GROUPS = 20
_BY_LEVEL = ("l1_calibration_error", "linf_calibration_error", "calibration_decision_loss")
_TOO_FINE = (
    "Measured over distinct predictions, of which there are too many to test; read the binned form."
)


@dataclass
class SignificanceTests:
    """Tests of one set of rows, at one significance level."""

    rows: Predictions
    level: float
    generator: np.random.Generator
    total: float = field(init=False)

    def __post_init__(self) -> None:
        self.total = float(self.rows.mass.sum())

    def rejects(self, p_value: float) -> bool:
        return p_value <= self.level * (1 + 1e-9)

    def finding(self, label: str, value: Any, p_value: Any, detectable: Any) -> Finding:
        p_value = min(float(p_value), 1.0)
        return Finding(label, float(value), p_value, float(detectable), self.rejects(p_value))

    def _simulate(self, scores: Tensor, cells: Tensor) -> Simulation:
        draws = max(math.ceil(10 / self.level - 1e-6), 1000) - 1
        return Simulation.of(self.rows, scores, cells, draws, self.generator)

    def simulate(self, scores: Tensor, levels: Levels) -> Simulation:
        """Simulate outcomes in quantile cells of the scores."""
        edges = torch.from_numpy(quantile_cells(levels, CELLS))
        return self._simulate(scores, torch.bucketize(scores, edges))

    def _ranked(self, label: str, exact: Any, pooled: Any, draws: np.ndarray) -> Finding:
        """The test compares pooled rows with pooled draws; its limit moves to the exact scale."""
        p_value, limit = rank_among(float(pooled), draws, self.level)
        return self.finding(label, exact, p_value, max(limit + exact - pooled, 0))

    def calibration(
        self, levels: Levels, cells: Simulation
    ) -> tuple[dict[str, Finding], np.ndarray]:
        """A finding for each calibration error, and the simulated proper errors."""
        findings, draws = {}, {}
        for name, statistic in STATISTICS.items():
            exact = float(statistic(levels))
            if name in _BY_LEVEL and len(levels.values) > CELLS:
                findings[name] = Finding(LABELS[name], exact, note=_TOO_FINE)
                continue
            draws[name] = statistic(cells.simulated)
            findings[name] = self._ranked(
                LABELS[name], exact, statistic(cells.observed), draws[name]
            )
        bins = torch.from_numpy(bin_index(self.rows.probs.numpy(), _COARSE_BINS)).long()
        binned = self._simulate(self.rows.probs, bins)
        for name in _BY_LEVEL:
            value, label = STATISTICS[name](binned.observed), f"{LABELS[name]}, {_COARSE_BINS} bins"
            simulated = STATISTICS[name](binned.simulated)
            findings[f"binned_{name}"] = self._ranked(label, value, value, simulated)
        return findings, draws["proper_calibration_error"]

    def largest_sum(self, label: str, families: list[Tests], largest_step: float = 1) -> Finding:
        """The largest |mean(test · (y − p))| over finitely many tests."""
        size = residual_sums(self.rows, families)[1].abs().max()
        noise = Noise.of(self.rows, families, largest_step)
        reach = 12 * (noise.variance.max().sqrt() + 4 * largest_step)
        limit = crossing(noise.tail_of_largest, self.level, reach)
        return self.finding(
            label, size / self.total, noise.tail_of_largest(size), limit / self.total
        )

    def groups(self, families: list[Tests]) -> tuple[list[Group], int]:
        """The groups with the clearest bias, and the number of groups that have rows."""
        rows = self.rows
        names, sums = residual_sums(rows, families)
        mass, predicted, observed = (
            torch.cat([family.sums(amounts, absolute=True) for family in families])
            for amounts in (rows.mass, rows.mass * rows.probs, rows.positives)
        )
        ones = torch.ones_like(rows.mass)
        counts = torch.cat([family.nonzero().sums(ones) for family in families])
        noise, used = Noise.of(rows, families), mass.nonzero()[:, 0]
        tails = noise.tail(sums)
        # Where the tail underflows to 0, the number of standard errors decides.
        order = used[np.lexsort((-(sums.abs() / noise.variance.sqrt())[used], tails[used]))]
        worst, tests = order[:_WORST_GROUPS], 2 * max(len(used), 1)
        side = torch.where(sums[worst] >= 0, 1, -1)
        shown = noise[worst]
        reach = 12 * (shown.variance.sqrt() + 4)
        limits = crossing(lambda size: shown.tail(side * size), self.level / tests, reach)
        groups = []
        for index, limit in zip(worst.tolist(), limits, strict=True):
            p_value = min(tests * float(tails[index]), 1.0)
            rates = (predicted[index], observed[index], sums[index], limit)
            expected, seen, bias, margin = (float(amount / mass[index]) for amount in rates)
            size = int(counts[index]), float(mass[index]) / self.total
            verdict = p_value, self.rejects(p_value)
            groups.append(Group(str(names[index]), *size, expected, seen, bias, margin, *verdict))
        return groups, len(used)

    def competitors(
        self, own: Levels, own_draws: np.ndarray, others: list[Levels], scores: Tensor
    ) -> dict[str, Finding]:
        """The hypothesis OI error and the regret, over proper losses."""
        exact, pooled, draws = 0.0, 0.0, np.zeros_like(own_draws)
        for score in scores.T:
            levels = pool(score, self.rows.mass, self.rows.residuals)
            cells = self.simulate(score.double().contiguous(), levels)
            exact = max(exact, float(over_proper_losses(levels)))
            pooled = max(pooled, float(over_proper_losses(cells.observed)))
            # Independent draws overstate the largest of dependent errors, which is the safe side.
            draws = np.maximum(draws, over_proper_losses(cells.simulated))
        regret = max(float(against_competitor(own, other)) for other in others)
        # Regret is at most the sum of the two OI errors; each gets half of the level.
        half, limit = rank_among(regret, np.sort(own_draws) + np.sort(draws), self.level / 2)
        found = self.finding(LABELS["omniprediction_regret"], regret, 2 * half, limit)
        note = "Tested through its upper bound, so the p-value is on the cautious side."
        return {
            "hypothesis_oi_error": self._ranked(
                LABELS["hypothesis_oi_error"], exact, pooled, draws
            ),
            "omniprediction_regret": replace(found, note=note),
        }
