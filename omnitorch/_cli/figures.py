"""The test figures that `fit` and `demo` print, before and after."""

import textwrap
from typing import Any

from torch import Tensor

from omnitorch import functional, losses
from omnitorch._audit import format_number, format_table
from omnitorch._lightning import Split
from omnitorch._messages import printable

_PARTS = {"anchor": "rescaling the scores", "direct tests": "each feature on its own"}
_COSTS = ((1, 20), (1, 5), (1, 2), (1, 1), (2, 1), (5, 1))


def figures(probs: Tensor, test: Split, tests: Tensor) -> dict[str, float]:
    """Multiaccuracy is over all thresholds of the columns of ``tests``."""
    y, weights = test.y, test.weights

    def mean(values: Tensor) -> Tensor:
        return values.mean() if weights is None else (values * weights).sum() / weights.sum()

    found = {
        "log_loss": mean(losses.Log()(probs, y)),
        "proper_calibration_error": functional.proper_calibration_error(probs, y, weights),
        "threshold_calibration_error": functional.threshold_calibration_error(probs, y, weights),
        "multiaccuracy_error": functional.multiaccuracy_error(
            probs, y, tests, weights, thresholds=True
        ),
    }
    for false_positive, false_negative in _COSTS:
        loss = losses.CostSensitive(false_positive, false_negative)
        found[f"cost_{false_positive}:{false_negative}"] = mean(loss(loss.best_response(probs), y))
    return {name: float(value) for name, value in found.items()}


def before_and_after(before: dict[str, float], after: dict[str, float], rows: int) -> str:
    lines = [[f"{rows:,} test rows", "before", "after"]]
    for name, value in before.items():
        label = name.replace("log_", "log-").replace("cost_", "decision cost at ").replace("_", " ")
        lines.append([label, format_number(value), format_number(after[name])])
    return (
        f"{format_table(lines)}\n\nLower is better. At a:b, a false positive costs a and a false "
        "negative b;\nevery decision in a column comes from the same probabilities."
    )


def what_the_fit_found(summary: dict[str, Any]) -> str:
    """A predictor's summary, for someone who has not read about its parts."""
    lines = [[f"log-loss on the fit's {summary['rows']:,} rows, each held out in turn", ""]]
    lines.append(["before", format_number(summary["log_loss_before"])])
    lines += [
        [f"  {_PARTS.get(name, name)}", f"{0.0 - gain:+.4f}"]
        for name, gain in summary["added"].items()
    ]
    lines.append(["after", format_number(summary["log_loss_after"])])
    moved = [f"{printable(name)} ({size:.3f})" for name, size in summary["features"].items()]
    features = (
        f"Features that moved the probabilities most, and by how much: {', '.join(moved[:5])}"
    )
    return format_table(lines) + (f"\n\n{textwrap.fill(features, 96)}" if moved else "")
