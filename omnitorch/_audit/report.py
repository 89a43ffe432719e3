"""What an audit found: as fields, sentences, tables, a dict, plots and a page."""

from collections.abc import Mapping
from dataclasses import dataclass, field, is_dataclass
from typing import TYPE_CHECKING, Any

from omnitorch._audit import tables
from omnitorch._audit.curves import Curves
from omnitorch._audit.formatting import format_table, paragraphs
from omnitorch._audit.records import LABELS, Condition, Results, by_miscalibration
from omnitorch._audit.verdict import Verdict
from omnitorch._core import replacing
from omnitorch._deferred import deferred
from omnitorch._messages import listed
from omnitorch.typing import ClassName, FilePath

# matplotlib is slow to import, so it and `plots` wait until a plot is asked for.
if TYPE_CHECKING:
    from matplotlib.figure import Figure
else:
    Figure = deferred("matplotlib.figure:Figure")

_PRINTED_ROWS = 10


@dataclass(frozen=True, repr=False)
class Report(Results):
    """The result of `audit`. Print it, or show it in a notebook. The audit's page has the details.

    Attributes:
        significant: Whether any check failed, allowing for their number. Its p-value is
            ``p_value``, and ``failed`` names the checks.
        subgroups: The biased subgroups that the search found, the clearest first. Each has a
            ``name``, ``rows``, ``predicted``, ``observed``, ``p_value``, ``significant`` and an
            (N,) ``mask``.
        groups: The most clearly biased of the given groups, with those fields but ``mask``.
        comparisons: For each ``competitor`` and ``loss``, the ``difference`` in mean cost, its
            interval from ``low`` to ``high``, and how many decisions ``changed``. Below 0 favours
            the predictions.
        costs: For each ``loss``, the real ``cost`` and the ``promised`` one.
        findings: For each error's name, its ``value``, ``p_value`` and ``significant``.
        regret_bound: An upper confidence bound on regret, over what ``regret_covers`` says.
        effective_rows: How many independent rows of equal weight the ``rows`` are worth.
    """

    _curves: list[Curves] = field(compare=False)  # of each output, and then of the top label

    @property
    def verdict(self) -> list[str]:
        """The findings in plain sentences."""
        return Verdict(self).sentences()

    def to_dict(self) -> dict[str, Any]:
        """The report for JSON.

        Returns:
            Its fields as plain values, and each metric's value by name, or None without inputs.
        """
        fields = {key: _plain(value) for key, value in vars(self).items() if key[0] != "_"}
        return {
            "version": 1,
            "rows": self.rows,
            **{key: self.findings[key].value if key in self.findings else None for key in LABELS},
            "verdict": self.verdict,
            **fields,
        }

    def to_html(self, path: FilePath | None = None) -> str:
        """One page for someone who has not read these docs, with no scripts or outside files.

        Args:
            path: Also write the page to this file, in UTF-8.

        Returns:
            The page.

        Raises:
            OSError: The file cannot be written. An older one is left whole.
        """
        return as_page({None: self}, path)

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

        Args:
            outcome: A class or a label. By default the most clearly miscalibrated one.

        Returns:
            A matplotlib figure.

        Raises:
            ValueError: There is no such outcome.
        """
        from omnitorch._audit import plots

        return plots.residuals(self._curves_of(outcome, top_label=False), self.confidence)

    def plot_reliability(self, *, outcome: ClassName | None = None) -> Figure:
        """Observed frequency against prediction.

        Args:
            outcome: As in `plot_residuals`. For classes, by default each row's likeliest.

        Returns:
            A matplotlib figure.

        Raises:
            ValueError: There is no such outcome.
        """
        from omnitorch._audit import plots

        return plots.reliability(self._curves_of(outcome, top_label=True), self.confidence)

    def plot_costs(self, name: str = "predictions", *, outcome: ClassName | None = None) -> Figure:
        """Cost against cost ratio (a Murphy diagram), for the predictions and the competitors.

        Args:
            name: What the legend calls the predictions.
            outcome: As in `plot_residuals`.

        Returns:
            A matplotlib figure.

        Raises:
            ValueError: There is no such outcome.
        """
        from omnitorch._audit import plots

        return plots.costs(self._curves_of(outcome, top_label=False), name)

    def plot_groups(self) -> Figure:
        """The bias of the worst groups, with their noise margins.

        Returns:
            A matplotlib figure.

        Raises:
            ValueError: The audit was given no groups.
        """
        if not self.groups:
            raise ValueError("there are no groups to plot: pass groups= to audit")
        from omnitorch._audit import plots

        return plots.groups(self.groups, self.groups_tested)


def as_page(reports: Mapping[Any, Report], path: FilePath | None = None, **options: Any) -> str:
    """Audits of the same rows as one page, which is written to ``path`` if there is one."""
    from omnitorch._audit.page import render

    page = render(reports, **options)
    if path is not None:
        with replacing(path) as scratch:
            scratch.write_text(page, encoding="utf-8")
    return page


def _plain(value: Any) -> Any:
    """Records as dicts, without a subgroup's mask."""
    if isinstance(value, Condition):
        return value._asdict()
    if is_dataclass(value):
        value = {key: own for key, own in vars(value).items() if key != "mask"}
    if isinstance(value, dict):
        return {key: _plain(own) for key, own in value.items()}
    return list(map(_plain, value)) if isinstance(value, list | tuple) else value
