"""The test figures that `fit` and `demo` print, before and after, and their report."""

import textwrap
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

from torch import Tensor

from omnitorch import functional
from omnitorch._audit import (
    Report,
    audit,
    compare,
    format_interval,
    format_number,
    format_signed,
    format_table,
)
from omnitorch._cli.decisions import usual_losses
from omnitorch._frames import Coded
from omnitorch._lightning import TableDataModule
from omnitorch._messages import printable
from omnitorch.typing import Task

_COSTS = ((1, 20), (1, 5), (1, 2), (1, 1), (2, 1), (5, 1))
_FEWEST_TO_SEARCH = 20  # test rows, or ids
_READING = {
    "binary": "At a:b, a false positive costs a and a false negative b; every decision in a column "
    "comes from the same probabilities.",
    "multiclass": "Errors of calibration and multiaccuracy are those of the worst class.",
    "multilabel": "Log-loss is the mean over the labels, an error that of the worst label, and a "
    "cost the sum over them. At a:b, a false positive costs a and a false negative b.",
}


class Figure(NamedTuple):
    before: float
    after: float
    interval: tuple[float, float] | None = None  # of after − before


@dataclass(frozen=True)
class BeforeAndAfter:
    """Two models' probabilities for a table's test rows."""

    table: TableDataModule
    before: Tensor
    after: Tensor

    @property
    def _task(self) -> Task:
        return self.table.options.get("task", "binary")

    @property
    def _target(self) -> Tensor:
        y = self.table.split("test").y
        return y.argmax(1) if self._task == "multiclass" else y

    @property
    def _reading(self) -> dict[str, Any]:
        weights = self.table.split("test").weights
        return {"task": self._task, "weights": weights, "ids": self.table.ids("test")}

    @cached_property
    def figures(self) -> dict[str, Figure]:
        """By the names under which they are logged."""
        usual = usual_losses(self._task, _COSTS)
        log_loss, *costs = (
            Figure(row.competitor_cost, row.cost, (row.low, row.high))
            for row in compare(self.after, self.before, self._target, usual, **self._reading)
        )
        before, after = map(self._errors, (self.before, self.after))
        errors = {name: Figure(value, after[name]) for name, value in before.items()}
        names = (
            ["error_rate"] if self._task == "multiclass" else [f"cost_{a}:{b}" for a, b in _COSTS]
        )
        return {"log_loss": log_loss, **errors, **dict(zip(names, costs, strict=True))}

    def _errors(self, probs: Tensor) -> dict[str, float]:
        """Multiaccuracy is over all thresholds of the features."""
        x, _, weights = self.table.split("test")
        given, tests = (probs, self._target), self.table.options["features"](x)
        options: dict[str, Any] = {"weights": weights, "task": self._task}
        found = {
            "proper_calibration_error": functional.proper_calibration_error(*given, **options),
            "threshold_calibration_error": functional.threshold_calibration_error(
                *given, **options
            ),
            "multiaccuracy_error": functional.multiaccuracy_error(
                *given, tests, thresholds=True, **options
            ),
        }
        if self._task == "multiclass":
            top = functional.top_label_calibration_error(*given, weights)
            found["top_label_calibration_error"] = top
        return {name: float(value) for name, value in found.items()}

    def logged(self, stage: str) -> dict[str, float]:
        return {f"test_{stage}_{name}": getattr(own, stage) for name, own in self.figures.items()}

    def __str__(self) -> str:
        lines = [[f"{len(self.after):,} test rows", "before", "after", "change", "95% interval"]]
        for name, (before, after, interval) in self.figures.items():
            label = name.replace("log_", "log-").replace("cost_", "decision cost at ")
            change = [format_signed(after - before), format_interval(*interval) if interval else ""]
            lines.append([label.replace("_", " "), *map(format_number, (before, after)), *change])
        reading = "Lower is better, and a change whose interval holds 0 is within noise."
        reading = f"{reading} {_READING[self._task]}"
        return f"{format_table(lines)}\n\n{textwrap.fill(reading, 88)}"

    def audits(self) -> dict[str, Report]:
        """Of each model, with the other as its competitor."""
        table, models = self.table, {"after": self.after, "before": self.before}
        x, _, weights = table.split("test")
        rows, ids = table._encoded("test"), table.ids("test")
        counted = slice(None) if weights is None else weights > 0
        units = len(x[counted] if ids is None else ids[counted].unique())
        searchable = units >= _FEWEST_TO_SEARCH and rows.numbers.shape[1] + rows.codes.shape[1] > 0
        fields = cast(list[Coded], table._matrix.groups)
        names = [f"{own.name}={level}" for own in fields for level in own.levels]
        groups = dict(zip(names, table.options["groups"](x).T > 0, strict=True)) if names else None
        return {
            name: audit(
                probs,
                self._target,
                classes=table.options.get("classes"),
                features=rows if searchable else None,
                groups=groups,
                competitors={other: own for other, own in models.items() if other != name},
                losses=usual_losses(self._task, _COSTS),
                **self._reading,
            )
            for name, probs in models.items()
        }


def what_the_fit_found(summary: dict[str, Any]) -> str:
    """A predictor's summary, for someone who has not read about its parts."""
    lines = [[f"log-loss on the fit's {summary['rows']:,} rows, as each correction is added", ""]]
    lines.append(["before", format_number(summary["log_loss_before"])])
    lines += [[f"  {name}", f"{0.0 - gain:+.4f}"] for name, gain in summary["added"].items()]
    lines.append(["after", format_number(summary["log_loss_after"])])
    moved = [f"{printable(name)} ({size:.3f})" for name, size in summary["features"].items()]
    features = (
        f"Features that moved the probabilities most, and by how much: {', '.join(moved[:5])}"
    )
    return format_table(lines) + (f"\n\n{textwrap.fill(features, 96)}" if moved else "")
