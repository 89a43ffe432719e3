"""A report's tables as cells of text, for the terminal and for the page."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from omnitorch._audit.formatting import (
    format_interval,
    format_level,
    format_number,
    format_p_value,
    format_rate,
    format_signed,
    one_line,
)
from omnitorch._audit.records import (
    PROPER,
    Comparison,
    Cost,
    Finding,
    Group,
    Results,
    by_miscalibration,
)

_NAME_WIDTH = 72
_ANSWERS = {True: "yes", False: "no", None: "-"}
_FINDING = ["detectable", "p-value", "beyond noise"]


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    @property
    def lines(self) -> list[list[str]]:
        """For a terminal."""
        return [[one_line(cell, _NAME_WIDTH) for cell in row] for row in (self.header, *self.rows)]


def _finding(found: Finding) -> list[str]:
    figures = [format_number(found.value), format_number(found.detectable)]
    return [*figures, format_p_value(found.p_value), _ANSWERS[found.significant]]


def errors(report: Results) -> tuple[Table, list[str]]:
    """Every error, and the notes that some refer to."""
    notes = list(dict.fromkeys(found.note for found in report.findings.values() if found.note))
    rows = [
        [
            found.label + (f" [{notes.index(found.note) + 1}]" if found.note else ""),
            *_finding(found),
        ]
        for found in report.findings.values()
    ]
    numbered = [f"[{number}] {note}" for number, note in enumerate(notes, 1)]
    return Table(["error", "value", *_FINDING], rows), numbered


def classes(report: Results, most: int | None = None) -> Table:
    rows = [
        [
            own.name,
            *map(format_rate, (own.predicted, own.observed)),
            *_finding(own.findings[PROPER]),
        ]
        for own in by_miscalibration(report.classes)[:most]
    ]
    kind = "class" if report.task == "multiclass" else "label"
    return Table([kind, "predicted", "observed", "calibration error", *_FINDING], rows)


def groups(kind: str, found: Sequence[Group]) -> Table:
    rows = [
        [
            group.title,
            f"{group.rows:,}",
            *map(format_number, (group.predicted, group.observed)),
            format_signed(group.bias),
            format_number(group.margin),
            format_p_value(group.p_value),
        ]
        for group in found
    ]
    return Table([kind, "rows", "predicted", "observed", "bias", "margin", "p-value"], rows)


def comparisons(found: Sequence[Comparison], confidence: float) -> Table:
    header = ["loss", "competitor", "theirs", "ours", "difference"]
    rows = [
        [
            row.loss,
            row.competitor,
            *map(format_number, (row.competitor_cost, row.cost)),
            format_signed(row.difference),
            format_interval(row.low, row.high),
            "-" if row.changed is None else f"{row.changed:,}",
        ]
        for row in found
    ]
    return Table([*header, f"{format_level(confidence)} interval", "decisions changed"], rows)


def costs(found: Sequence[Cost], confidence: float) -> Table:
    rows = [
        [
            row.loss,
            *map(format_number, (row.promised, row.cost)),
            format_signed(row.cost - row.promised),
            format_interval(row.low, row.high),
        ]
        for row in found
    ]
    interval = f"{format_level(confidence)} interval"
    return Table(["loss", "promised", "real", "difference", interval], rows)


def side_by_side(reports: Mapping[str, Results]) -> Table:
    """A row for each figure, with a cell for each report. ``*`` is beyond noise."""
    each = list(reports.values())
    rows = [["log-loss", *(f"{format_number(report.log_loss)}  " for report in each)]]
    for key, finding in each[0].findings.items():
        found = [report.findings.get(key) for report in each]
        cells = [
            format_number(f.value if f else None) + (" *" if f and f.significant else "  ")
            for f in found
        ]
        rows.append([finding.label, *cells])
    return Table(["", *reports], rows)
