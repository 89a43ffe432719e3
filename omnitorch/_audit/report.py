"""What an audit found: as fields, sentences, a table, a dict and plots."""

import textwrap
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from omnitorch._audit.curves import Curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LABELS = {
    "threshold_calibration_error": "threshold calibration error",
    "proper_calibration_error": "proper calibration error",
    "smooth_calibration_error": "smooth calibration error",
    "u_calibration_error": "U-calibration error",
    "l1_calibration_error": "l1 calibration error",
    "linf_calibration_error": "l-infinity calibration error",
    "calibration_decision_loss": "calibration decision loss",
    "weighted_calibration_error": "weighted calibration error",
    "multiaccuracy_error": "multiaccuracy error",
    "decision_oi_error": "decision OI error",
    "hypothesis_oi_error": "hypothesis OI error",
    "omniprediction_regret": "omniprediction regret",
}


@dataclass(frozen=True)
class Finding:
    """One error, and whether it is distinguishable from noise."""

    label: str
    value: float
    p_value: float | None = None
    detectable: float | None = None  # with these rows, a value above this is significant
    significant: bool | None = None
    note: str = ""


@dataclass(frozen=True)
class Group:
    """One group's bias. `margin` and `p_value` allow for the number of groups tested."""

    name: str
    rows: int
    share: float
    predicted: float
    observed: float
    bias: float  # observed − predicted
    margin: float  # a larger bias than this, in the same direction, is significant
    p_value: float
    significant: bool


def printable(text: str, width: int = 60) -> str:
    """Users' text on one line, with nothing in it that a terminal would obey."""
    text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    return text if len(text) <= width else text[: width - 3] + "..."


def format_p_value(value: float | None) -> str:
    return "-" if value is None else "<0.0001" if value < 1e-4 else f"{value:.2g}"


def _said(value: float) -> str:
    return "p < 0.0001" if value < 1e-4 else f"p = {value:.2g}"


def format_number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:.1e}" if 1e-12 < abs(value) < 5e-5 else f"{value:.4f}"


def format_table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    return "\n".join(line.rstrip() for line in lines)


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
            f"The predictions {opening} beyond noise ({_said(self.p_value)} over all checks, "
            f"on {self.rows:,} rows).",
            f"Their proper calibration error is {format_number(proper.value)}, and noise alone "
            f"explains up to {format_number(proper.detectable)}. For a loss with values in "
            "[-1, 1], the cost of acting on them in these rows differs from the promised cost by "
            "at most that error.",
        ]
        if biased := [group for group in self.groups if group.significant]:
            worst = biased[0]
            sentences.append(
                f'The clearest bias is in the group "{printable(worst.name)}": '
                f"{worst.predicted:.1%} predicted, {worst.observed:.1%} observed "
                f"({_said(worst.p_value)})."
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
        blocks = [_paragraphs(self.verdict), format_table(errors)]
        if notes:
            blocks.append(_paragraphs([f"[{i + 1}] {note}" for i, note in enumerate(notes)]))
        if self.groups:
            groups = [["group", "rows", "predicted", "observed", "bias", "margin", "p-value"]]
            for group in self.groups[:10]:
                rates = [
                    format_number(group.predicted),
                    format_number(group.observed),
                    f"{group.bias:+.4f}",
                ]
                name, noise = (
                    printable(group.name, 36),
                    [format_number(group.margin), format_p_value(group.p_value)],
                )
                groups.append([name, f"{group.rows:,}", *rates, *noise])
            blocks.append(format_table(groups))
        return "\n\n".join(blocks)

    __repr__ = __str__

    def plot_residuals(self) -> "Figure":
        """The running sum of outcome − prediction, in order of prediction, with a noise band."""
        return _plots().residuals(self._curves, self.confidence)

    def plot_reliability(self) -> "Figure":
        """Observed frequency against prediction, with the range that noise explains."""
        return _plots().reliability(self._curves, self.confidence)

    def plot_costs(self, name: str = "predictions") -> "Figure":
        """Cost against cost ratio (a Murphy diagram), for these predictions and the competitors."""
        return _plots().costs(self._curves, name)

    def plot_groups(self) -> "Figure":
        """The bias of the worst groups, with their noise margins."""
        if not self.groups:
            raise ValueError("there are no groups to plot: pass groups= to audit")
        return _plots().groups(self.groups, self.groups_tested)


def _paragraphs(sentences: list[str]) -> str:
    return "\n".join(textwrap.fill(text, 96, subsequent_indent="  ") for text in sentences)


def _plots() -> Any:
    from omnitorch._audit import plots  # matplotlib is slow to import

    return plots
