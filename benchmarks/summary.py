"""The comparison's tables, in Markdown, and its plot."""

import pandas as pd
from matplotlib.figure import Figure

OURS, PEER, ISOTONIC = "omnitorch", "MCGrad", "isotonic regression"
QUALITY = ["log_loss", "calibration", "multiaccuracy"]


def markdown(table: pd.DataFrame, corner: str) -> str:
    rows = [[corner, *table.columns], ["---", *["--:"] * table.shape[1]], *table.itertuples()]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def by_seed(results: pd.DataFrame) -> pd.DataFrame:
    grouped = results.groupby(["method", "seed"], sort=False)
    sums = grouped[["fit_seconds", "predict_seconds", "test_rows"]].sum()
    return (
        grouped[QUALITY]
        .mean()
        .assign(
            excess_cost=grouped["excess_cost"].max(),
            fit_seconds=sums["fit_seconds"],
            rows_per_second=sums["test_rows"] / sums["predict_seconds"],
        )
    )


def by_case(results: pd.DataFrame, figure: str) -> pd.DataFrame:
    named = results.assign(case=results["table"] + ", " + results["base"])
    return named.pivot_table(figure, ["case", "seed"], "method", sort=False)


def overview(results: pd.DataFrame) -> pd.DataFrame:
    """The mean over the seeds, ± their standard deviation."""
    seeds = by_seed(results).groupby("method", sort=False)
    mean, spread = seeds.mean(), seeds.std().fillna(0)
    table = mean.map("{:.4f}".format) + " ± " + spread.map("{:.4f}".format)
    return table.assign(
        fit_seconds=mean["fit_seconds"].map("{:.1f}".format),
        rows_per_second=mean["rows_per_second"].map(lambda rate: f"{float(f'{rate:.2g}'):,.0f}"),
    )


def against_peers(results: pd.DataFrame) -> pd.DataFrame:
    seeds, losses = by_seed(results), by_case(results, "log_loss")
    ours, peer = seeds.loc[OURS], seeds.loc[PEER]
    ratio, gain = ours / peer, losses[PEER] - losses[OURS]
    rows = {
        "mean log-loss below MCGrad": (gain.groupby("seed").mean(), 4),
        "median log-loss below MCGrad": (gain.groupby("seed").median(), 4),
        "cases with lower log-loss": ((gain > 0).groupby("seed").sum(), 0),
        "calibration error / MCGrad's": (ratio["calibration"], 2),
        "calibration error / isotonic's": ((ours / seeds.loc[ISOTONIC])["calibration"], 2),
        "multiaccuracy error / MCGrad's": (ratio["multiaccuracy"], 2),
        "worst excess cost": (ours["excess_cost"], 4),
        "fit time / MCGrad's": (ratio["fit_seconds"], 2),
        "rows per second / MCGrad's": (ratio["rows_per_second"], 1),
    }
    cells = {
        name: {f"seed {seed}": f"{value:.{digits}f}" for seed, value in values.items()}
        for name, (values, digits) in rows.items()
    }
    return pd.DataFrame(cells).T


def report(results: pd.DataFrame) -> str:
    cases = by_case(results, "log_loss").groupby("case").mean().map("{:.4f}".format)
    parts = [markdown(overview(results), "method"), markdown(cases, "log-loss")]
    if {OURS, PEER, ISOTONIC} <= set(results["method"]):
        parts.append(markdown(against_peers(results), OURS))
    return "\n\n".join(parts)


def plot(results: pd.DataFrame, limit: float = 0.05) -> Figure:
    """Each case's log-loss relative to MCGrad's, one mark for each seed."""
    losses = by_case(results, "log_loss")
    gaps = losses.sub(losses[PEER], axis=0)
    names = list(gaps.index.unique("case"))
    figure = Figure(figsize=(8, 1.7 + 0.27 * len(names)), layout="constrained")
    axes = figure.subplots()
    axes.axvline(0, color="black", linewidth=1, label=PEER)
    places = gaps.index.get_level_values("case").map(names.index).to_numpy()
    for method, color, marker in [(ISOTONIC, "#999999", "s"), (OURS, "#0072b2", "o")]:
        shown = gaps[method].clip(-limit, limit)
        axes.scatter(shown, places, s=26, c=color, marker=marker, alpha=0.75, label=method)
    axes.set_yticks(range(len(names)), [name.replace("_", " ") for name in names])
    axes.invert_yaxis()
    axes.grid(axis="y", alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(f"test log-loss minus MCGrad's (left is better; marks stop at ±{limit})")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure
