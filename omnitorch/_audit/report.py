"""What an audit found: as fields, sentences, tables, a dict, plots and a page."""

from collections.abc import Mapping
from dataclasses import dataclass, field, is_dataclass
from typing import TYPE_CHECKING, Any

from omnitorch._audit import tables
from omnitorch._audit.curves import Curves
from omnitorch._audit.formatting import format_table, paragraphs
from omnitorch._audit.records import LABELS, Condition, Results, by_miscalibration
from omnitorch._audit.verdict import Verdict
from omnitorch._deferred import deferred
from omnitorch._messages import listed
from omnitorch.typing import ClassName

# matplotlib is slow to import, so it and `plots` wait until a plot is asked for.
if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = deferred("matplotlib.figure:Figure")

_PRINTED_ROWS = 10


@dataclass(frozen=True, repr=False)
class Report(Results):
    """The result of `audit`. Print it or show it in a notebook; docs/audit.md has its fields."""

    _curves: list[Curves] = field(compare=False)  # of each output, and then of the top label

    @property
    def verdict(self) -> list[str]:
        """The findings in plain sentences."""
        return Verdict(self).sentences()

    def to_dict(self) -> dict[str, Any]:
        """Plain values for JSON. Each metric's name maps to its value, or None without inputs."""
        fields = {key: _plain(value) for key, value in vars(self).items() if key[0] != "_"}
        return {
            "version": 1,
            "rows": self.rows,
            **{key: self.findings[key].value if key in self.findings else None for key in LABELS},
            "verdict": self.verdict,
            **fields,
        }

    def to_html(self) -> str:
        """One page for someone who has not read these docs, with no scripts or outside files."""
        return as_page({None: self})

    def _repr_html_(self) -> str:
        return as_page({None: self}, whole=False)

    def __str__(self) -> str:
        errors, notes = tables.errors(self)
        found = [subgroup for subgroup in self.subgroups if subgroup.significant]
        others = [
            tables.groups("subgroup", found),
            tables.groups("group", self.groups[:_PRINTED_ROWS]),
            tables.comparisons(self.comparisons, self.confidence),
            tables.costs(self.costs, self.confidence),
            tables.classes(self, _PRINTED_ROWS),
        ]
        blocks = [paragraphs(self.verdict), format_table(errors.lines), paragraphs(notes)]
        blocks += [format_table(table.lines) for table in others if table.rows]
        return "\n\n".join(filter(None, blocks))

    __repr__ = __str__

    def _curves_of(self, outcome: ClassName | None, *, top_label: bool) -> Curves:
        names = [own.name for own in self.classes]
        if outcome is None:
            if not names or (top_label and self.top_label):
                return self._curves[-1]
            outcome = by_miscalibration(self.classes)[0].name
        if str(outcome) not in names:
            known = f"the outcomes are {listed(names)}" if names else "this audit is binary"
            raise ValueError(f"there is no outcome {outcome!r} to plot: {known}")
        return self._curves[names.index(str(outcome))]

    def plot_residuals(self, *, outcome: ClassName | None = None) -> Figure:
        """The running sum of outcome − prediction, in order of prediction, with a noise band.

        `outcome` is a class or a label. By default it is the most clearly miscalibrated one.
        """
        from omnitorch._audit import plots

        return plots.residuals(self._curves_of(outcome, top_label=False), self.confidence)

    def plot_reliability(self, *, outcome: ClassName | None = None) -> Figure:
        """Observed frequency against prediction; for classes, by default, the top label's."""
        from omnitorch._audit import plots

        return plots.reliability(self._curves_of(outcome, top_label=True), self.confidence)

    def plot_costs(self, name: str = "predictions", *, outcome: ClassName | None = None) -> Figure:
        """Cost against cost ratio (a Murphy diagram), for these predictions and the competitors."""
        from omnitorch._audit import plots

        return plots.costs(self._curves_of(outcome, top_label=False), name)

    def plot_groups(self) -> Figure:
        """The bias of the worst groups, with their noise margins."""
        if not self.groups:
            raise ValueError("there are no groups to plot: pass groups= to audit")
        from omnitorch._audit import plots

        return plots.groups(self.groups, self.groups_tested)


def as_page(reports: Mapping[Any, Report], **options: Any) -> str:
    from omnitorch._audit.page import render

    return render(reports, **options)


def _plain(value: Any) -> Any:
    """Records as dicts, without a subgroup's mask."""
    if isinstance(value, Condition):
        return value._asdict()
    if is_dataclass(value):
        value = {key: own for key, own in vars(value).items() if key != "mask"}
    if isinstance(value, dict):
        return {key: _plain(own) for key, own in value.items()}
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value
