"""A report's pictures, drawn without pyplot and so without global state."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from omnitorch._audit.curves import Curves
from omnitorch._audit.formatting import one_line
from omnitorch._audit.records import Group
from omnitorch._measures import running_sum

_BLUE, _RED, _GREY, _BAND = "#1f5fa8", "#c8402f", "#6b7280", "#d9dde3"
_OTHERS = ["#e08a00", "#1b9e77", "#9c5fb5", _RED, "#8c6d31", "#2bb5d8", "#e377c2"]
_LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def _figure(height: float = 4.0) -> Figure:
    return Figure(figsize=(6.4, height), layout=ConstrainedLayoutEngine())


def _finish(axes: Axes, title: str, x: str, y: str, outcome: str | None = None) -> None:
    title += "" if outcome is None else f', for "{one_line(outcome, 14)}"'
    axes.set_title(title, loc="left", fontweight="bold", **_LITERAL)
    axes.set(xlabel=x, ylabel=y, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#eef0f3")


def _legend(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    """Below the axes, where it hides nothing. Labels go in last, or "_name" would be dropped."""
    columns = 3 if max(map(len, labels)) < 26 else 2
    legend = figure.legend(
        handles, ["."] * len(labels), loc="outside lower center", ncols=columns, frameon=False
    )
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, fontsize=9, **_LITERAL)


def residuals(curves: Curves, confidence: float) -> Figure:
    figure, cells = _figure(), curves.cells
    axes = figure.subplots()
    shares = running_sum(cells.mass) / cells.total
    band = axes.fill_between(shares, curves.residual_band[0], curves.residual_band[1], color=_BAND)
    limits = [
        axes.axhline(sign * curves.residual_limit, color=_GREY, ls="--", lw=1) for sign in (1, -1)
    ]
    (line,) = axes.plot(shares, running_sum(cells.residuals) / cells.total, color=_BLUE)
    ticks = np.linspace(0, 1, 6)
    at = np.searchsorted(shares[1:], ticks).clip(max=len(cells.values) - 1)
    labels = [
        f"{tick:.0%}\n{value:.2g}" for tick, value in zip(ticks, cells.values[at], strict=True)
    ]
    axes.set_xticks(ticks, labels)
    axes.set_xlim(0, 1)
    x = "share of rows, and the prediction there"
    _finish(axes, "Cumulative residuals", x, "Σ (outcome − prediction) / rows", curves.outcome)
    level = f"{100 * confidence:g}%"
    names = ["rising: predicted too low", f"{level} noise, at a point", f"{level} noise, anywhere"]
    _legend(figure, [line, band, limits[0]], names)
    return figure


def reliability(curves: Curves, confidence: float) -> Figure:
    figure = _figure()
    axes = figure.subplots()
    predicted, observed, low, high = curves.reliability
    top = min(1.0, max(1.1 * curves.reliability.max(), 1e-6))
    diagonal = axes.plot([0, top], [0, top], color=_GREY, lw=1)[0]
    noise = axes.vlines(predicted, low, high, color="#c3c9d2", lw=7, zorder=1)
    (points,) = axes.plot(predicted, observed, "o-", color=_BLUE, ms=4.5, lw=1)
    _finish(axes, "Reliability", "mean prediction", "observed frequency", curves.outcome)
    names = ["observed", "calibrated", f"{100 * confidence:g}% noise, at a point"]
    _legend(figure, [points, diagonal, noise], names)
    return figure


def costs(curves: Curves, name: str) -> Figure:
    own, *others, constant = curves.costs
    figure = _figure(5.4 if others else 4.0)
    panels = figure.subplots(2 if others else 1, sharex=True, squeeze=False)[:, 0]
    lines = panels[0].plot(curves.cuts, own, color=_BLUE, lw=2, zorder=3)
    for index, cost in enumerate(others):
        style: dict[str, Any] = {"color": _OTHERS[index % len(_OTHERS)], "lw": 1.3}
        lines += panels[0].plot(curves.cuts, cost, **style)
        panels[1].plot(curves.cuts, cost - own, **style)
    lines += panels[0].plot(curves.cuts, constant, color=_GREY, ls="--", lw=1)
    x = "v: a false positive costs v, a false negative 1 − v"
    title = "Cost of acting above v"
    _finish(panels[0], title, "" if others else x, "mean cost", curves.outcome)
    if others:
        panels[1].axhline(0, color=_BLUE, lw=2)
        _finish(panels[1], "", x, "competitor's extra cost")
    panels[0].set(xlim=(0, 1), ylim=(0, None))
    names = [one_line(text, 40) for text in (name, *curves.competitors)]
    _legend(figure, lines, [*names, "best constant"])
    return figure


def groups(worst: list[Group], tested: int) -> Figure:
    figure = _figure(1.7 + 0.24 * len(worst))
    axes = figure.subplots()
    places = np.arange(len(worst))
    bias = np.array([group.bias for group in worst])
    margins = np.array([group.margin for group in worst])
    flagged = np.array([group.significant for group in worst])
    noise = axes.barh(places, 2 * margins, 0.6, left=-margins, color=_BAND)
    axes.axvline(0, color=_GREY, lw=1)
    dots = [
        axes.plot(bias[chosen], places[chosen], "o", color=color, ms=5)[0]
        for chosen, color in ((flagged, _RED), (~flagged, _BLUE))
    ]
    axes.set_yticks(places, [one_line(group.title, 32) for group in worst], fontsize=9, **_LITERAL)
    # A tiny group's margin must not squeeze every bias into the centre.
    reach = 1.15 * max(np.abs(bias).max(), np.median(margins), 1e-6)
    axes.set(xlim=(-reach, reach), ylim=(len(worst) - 0.4, -0.6))
    title = "Bias per group" + (
        f": worst {len(worst)} of {tested:,}" if tested > len(worst) else ""
    )
    _finish(axes, title, "observed − predicted", "")
    _legend(figure, [*dots, noise], ["beyond noise", "within noise", "noise margin"])
    return figure
