"""The comparison's tables, in Markdown, and its plots. A case's figure is a mean over seeds."""

import pandas as pd
from matplotlib.figure import Figure

OURS, STACK, SPECIALISTS = "omnitorch", "the stack", "specialists"
_PLOTTED = {
    "quadratic scaling": ("#999999", "s"),
    "MCGrad": ("#e69f00", "^"),
    OURS: ("#0072b2", "o"),
}
_COSTED = {
    "base model": ("the model", "black", "--"),
    "quadratic scaling": ("the model, calibrated", "#999999", "s-"),
    SPECIALISTS: ("specialists: a LightGBM trained for each ratio", "#e69f00", "^-"),
    OURS: ("omnitorch, fitted once", "#0072b2", "o-"),
}


def markdown(table: pd.DataFrame, corner: str) -> str:
    rows = [[corner, *table.columns], ["---", *["--:"] * table.shape[1]], *table.itertuples()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def by_case(results: pd.DataFrame, figure: str) -> pd.DataFrame:
    return results.pivot_table(figure, "case", "method", sort=False)


def speeds(results: pd.DataFrame) -> pd.DataFrame:
    sums = results.groupby("method", sort=False)[
        ["fit_seconds", "predict_seconds", "test_rows"]
    ].sum()
    seconds = sums["fit_seconds"] / results["seed"].nunique()
    return pd.DataFrame({"seconds": seconds, "rate": sums["test_rows"] / sums["predict_seconds"]})


def overview(results: pd.DataFrame) -> pd.DataFrame:
    """The mean over the cases, and the median in brackets."""
    columns = {}
    for figure in ("log_loss", "calibration", "multiaccuracy"):
        cases = by_case(results, figure)
        mean, median = (part.map("{:.4f}".format) for part in (cases.mean(), cases.median()))
        columns[figure.replace("_", "-")] = mean + " (" + median + ")"
    speed = speeds(results).loc[mean.index]
    columns["seconds for all fits"] = speed["seconds"].map("{:.1f}".format)
    columns["rows a second"] = speed["rate"].map(lambda rate: f"{float(f'{rate:.2g}'):,.0f}")
    return pd.DataFrame(columns)


def against_the_stack(results: pd.DataFrame) -> pd.DataFrame:
    losses = by_case(results, "log_loss")
    gaps = losses.drop(columns=STACK).sub(losses[STACK], axis=0)
    figures = {"mean": gaps.mean(), "median": gaps.median(), "worst case": gaps.max()}
    lower = (gaps < 0).sum().map(f"{{}} of {len(gaps)}".format)
    return pd.DataFrame(figures).map("{:+.4f}".format).assign(**{"cases lower": lower})


def costs_by_case(results: pd.DataFrame) -> pd.DataFrame:
    names = [name for name in results if name.startswith("cost ")]
    return results.groupby(["method", "case"])[names].mean()


def decisions(results: pd.DataFrame) -> pd.DataFrame:
    """Our cost above each rival's, over the cases and the cost ratios."""
    costs = costs_by_case(results)
    rows = {}
    for rival in [name for name in (STACK, SPECIALISTS) if name in costs.index]:
        gaps = (costs.loc[OURS] - costs.loc[rival]).stack()
        figures = {"mean": gaps.mean(), "median": gaps.median(), "worst": gaps.max()}
        rows[rival] = {name: f"{value:+.4f}" for name, value in figures.items()}
        rows[rival]["worst at"] = ", ".join(gaps.idxmax())
    return pd.DataFrame(rows).T


def report(results: pd.DataFrame) -> str:
    parts = [markdown(overview(results), "method")]
    if {OURS, STACK} <= set(results["method"]):
        parts.append(markdown(against_the_stack(results), "log-loss minus the stack's"))
        parts.append(markdown(decisions(results), "our cost minus that of"))
    parts.append(markdown(by_case(results, "log_loss").map("{:.4f}".format), "log-loss"))
    return "\n\n".join(parts)


def plot(results: pd.DataFrame, limit: float = 0.03) -> Figure:
    """Each case's log-loss relative to the stack's."""
    losses = by_case(results, "log_loss")
    gaps = losses.sub(losses[STACK], axis=0).clip(-limit, limit)
    figure = Figure(figsize=(8, 1.5 + 0.22 * len(gaps)), layout="constrained")
    axes, places = figure.subplots(), range(len(gaps))
    axes.axvline(0, color="black", linewidth=1, label=STACK)
    for method, (color, marker) in _PLOTTED.items():
        if method in gaps:
            axes.scatter(gaps[method], places, s=26, c=color, marker=marker, label=method, zorder=3)
    axes.set_yticks(places, [name.replace("_", " ") for name in gaps.index])
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(f"test log-loss minus the stack's (left is better; marks stop at {limit})")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def plot_costs(results: pd.DataFrame) -> Figure:
    """The mean cost over the cases at each cost ratio, as a share of the base model's."""
    costs = costs_by_case(results).groupby("method").mean()
    alarms = costs.columns.str.removeprefix("cost ").astype(float)
    figure = Figure(figsize=(7.6, 3.7), layout="constrained")
    axes = figure.subplots()
    for method, (label, color, style) in _COSTED.items():
        if method in costs.index:
            shares = costs.loc[method] / costs.loc["base model"]
            axes.plot(alarms / (1 - alarms), shares, style, color=color, label=label, ms=5)
    axes.set_xscale("log")
    ticks = (1, 19), (1, 9), (1, 4), (1, 1), (4, 1), (9, 1)
    axes.set_xticks([a / b for a, b in ticks], [f"{a} : {b}" for a, b in ticks])
    axes.minorticks_off()
    axes.locator_params("y", steps=[1, 2, 5, 10])
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.set(
        xlabel="cost of a false positive : cost of a false negative",
        ylabel="cost of decisions (lower is better)",
    )
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
