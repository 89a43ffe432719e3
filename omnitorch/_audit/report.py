"""What an audit found: as fields, sentences, a table, a dict and plots."""

from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from omnitorch._audit.curves import Curves
from omnitorch._audit.formatting import (
    format_number,
    format_p_value,
    format_table,
    one_line,
    paragraphs,
    state_p_value,
)
from omnitorch._audit.records import LABELS, Finding, Group
from omnitorch._deferred import deferred

# matplotlib is slow to import, so it and `plots` wait until a plot is asked for.
if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = deferred("matplotlib.figure:Figure")


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `audit`. Print it, or see docs/audit.md for its fields."""

    rows: int
    confidence: float
    base_rate: float
    mean_prediction: float
    log_loss: float
    p_value: float
    significant: bool
    findings: dict[str, Finding]
    groups: list[Group]
    groups_tested: int
    regret_bound: float
    regret_covers: str
    multiaccuracy_lower_bound: float | None
    _curves: Curves = field(compare=False)

    @property
    def verdict(self) -> list[str]:
        """The findings in plain sentences."""
        proper, level = self.findings["proper_calibration_error"], f"{100 * self.confidence:g}%"
        opening = "are miscalibrated" if self.significant else "show no miscalibration"
        sentences = [
            f"The predictions {opening} beyond noise ({state_p_value(self.p_value)} over all "
            f"checks, on {self.rows:,} rows).",
            f"Their proper calibration error is {format_number(proper.value)}, and noise alone "
            f"explains up to {format_number(proper.detectable)}. For a loss with values in "
            "[-1, 1], the cost of acting on them in these rows differs from the promised cost by "
            "at most that error.",
        ]
        if biased := [group for group in self.groups if group.significant]:
            worst = biased[0]
            sentences.append(
                f'The clearest bias is in the group "{one_line(worst.name)}": '
                f"{worst.predicted:.1%} predicted, {worst.observed:.1%} observed "
                f"({state_p_value(worst.p_value)})."
            )
        elif self.groups:
            sentences.append(f"No group is biased beyond noise ({self.groups_tested:,} tested).")
        if auditor := self.findings.get("auditor"):
            outcome = "a violation" if auditor.significant else "no violation beyond noise"
            sentences.append(
                f"An auditor trained on the features of half the rows finds {outcome} on the "
                f"others: the multiaccuracy error is at least "
                f"{format_number(self.multiaccuracy_lower_bound)}, with {level} confidence. "
                "This is a lower bound; another auditor may find more."
            )
        bound = f"With {level} confidence, regret is at most {format_number(self.regret_bound)}"
        return [*sentences, f"{bound} {self.regret_covers}."]

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON. Each metric's name maps to its value, or None without inputs."""
        fields = {key: value for key, value in vars(self).items() if key[0] != "_"}
        return {
            "version": 1,
            "rows": self.rows,
            **{key: self.findings[key].value if key in self.findings else None for key in LABELS},
            "verdict": self.verdict,
            **fields,
            "findings": {key: asdict(finding) for key, finding in self.findings.items()},
            "groups": [asdict(group) for group in self.groups],
        }

    def __str__(self) -> str:
        notes = list(dict.fromkeys(found.note for found in self.findings.values() if found.note))
        errors = [["error", "value", "detectable", "p-value", "beyond noise"]]
        for found in self.findings.values():
            mark = f" [{notes.index(found.note) + 1}]" if found.note else ""
            answer = {True: "yes", False: "no", None: "-"}[found.significant]
            figures = [
                format_number(found.value),
                format_number(found.detectable),
                format_p_value(found.p_value),
            ]
            errors.append([found.label + mark, *figures, answer])
        blocks = [paragraphs(self.verdict), format_table(errors)]
        if notes:
            blocks.append(paragraphs([f"[{i + 1}] {note}" for i, note in enumerate(notes)]))
        if self.groups:
            groups = [["group", "rows", "predicted", "observed", "bias", "margin", "p-value"]]
            for group in self.groups[:10]:
                rates = [
                    format_number(group.predicted),
                    format_number(group.observed),
                    f"{group.bias:+.4f}",
                ]
                name, noise = (
                    one_line(group.name, 36),
                    [format_number(group.margin), format_p_value(group.p_value)],
                )
                groups.append([name, f"{group.rows:,}", *rates, *noise])
            blocks.append(format_table(groups))
        return "\n\n".join(blocks)

    __repr__ = __str__

    def plot_residuals(self) -> Figure:
        """The running sum of outcome − prediction, in order of prediction, with a noise band."""
        from omnitorch._audit import plots

        return plots.residuals(self._curves, self.confidence)

    def plot_reliability(self) -> Figure:
        """Observed frequency against prediction, with the range that noise explains."""
        from omnitorch._audit import plots

        return plots.reliability(self._curves, self.confidence)

    def plot_costs(self, name: str = "predictions") -> Figure:
        """Cost against cost ratio (a Murphy diagram), for these predictions and the competitors."""
        from omnitorch._audit import plots

        return plots.costs(self._curves, name)

    def plot_groups(self) -> Figure:
        """The bias of the worst groups, with their noise margins."""
        if not self.groups:
            raise ValueError("there are no groups to plot: pass groups= to audit")
        from omnitorch._audit import plots

        return plots.groups(self.groups, self.groups_tested)
