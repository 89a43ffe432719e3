"""Compare the post-processors for several classes or labels.

python -m benchmarks.classes [--classes FOLDER] [--labels FOLDER] [--text FOLDER]
"""

import argparse
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy, normalize
from tqdm import tqdm

from benchmarks.cases import Case, cases, cases_of, tables
from benchmarks.class_methods import FOR_CLASSES, FOR_LABELS
from benchmarks.summary import OURS, STACK, by_case, markdown

MOST_ROWS = 30_000
ENCODER = "sentence-transformers/all-MiniLM-L6-v2"
FOR_TEXT = {name: FOR_CLASSES[name] for name in ("base model", "temperature", "SMS", OURS)}
_COST_TABLES, _ACTIONS = 20, 4


@cache
@torch.no_grad()
def embedded(path: Path) -> pd.DataFrame:
    """The column ``text`` as mean-pooled sentence embeddings, beside ``y``."""
    from transformers import AutoModel, AutoTokenizer  # only text needs it

    tokenizer, model = AutoTokenizer.from_pretrained(ENCODER), AutoModel.from_pretrained(ENCODER)
    frame, parts = pd.read_csv(path), []
    texts = frame["text"].sort_values(key=lambda own: own.str.len(), kind="stable")
    for start in range(0, len(texts), 128):
        batch = tokenizer(list(texts[start : start + 128]), padding=True, return_tensors="pt")
        tokens = model(**batch).last_hidden_state * batch["attention_mask"][..., None]
        parts.append(normalize(tokens.sum(1)))
    vectors = pd.DataFrame(torch.cat(parts).numpy(), texts.index).add_prefix("e")
    return vectors.sort_index().join(frame["y"])


def cases_in(kind: str, path: Path, seed: int) -> list[Case]:
    if kind == "classes":
        return list(cases(path, seed, MOST_ROWS, "multiclass"))
    if kind == "labels":
        return [next(cases(path, seed, MOST_ROWS, "multilabel"))]
    name = path.name.split(".")[0]
    return [next(cases_of(name, embedded(path), seed, MOST_ROWS, "multiclass", "head"))]


def figures(preds: Tensor, y: Tensor) -> dict[str, float]:
    """The log-loss; for classes, also how far real costs are from those that were promised."""
    if y.ndim == 2:
        return {"log_loss": float(binary_cross_entropy(preds.clamp(1e-4, 1 - 1e-4), y.double()))}
    generator, gaps = torch.Generator().manual_seed(0), []
    for costs in torch.rand(_COST_TABLES, _ACTIONS, preds.shape[1], generator=generator).double():
        promised, actions = (preds @ costs.T).min(1)
        gaps.append(float((costs[actions, y] - promised).mean().abs()))
    own = preds[torch.arange(len(y)), y].clamp(min=1e-6)
    return {"log_loss": float(-own.log().mean()), "cost_gap": sum(gaps) / len(gaps)}


def measure(kind: str, case: Case, seed: int, only: list[str] | None) -> Iterator[dict]:
    methods = {"classes": FOR_CLASSES, "labels": FOR_LABELS, "text": FOR_TEXT}[kind]
    for name, method in methods.items():
        if only is None or name in only:
            started = time.perf_counter()
            predict = method(case.fit, seed)
            seconds = time.perf_counter() - started
            found = figures(torch.as_tensor(predict(case.test)).double(), case.test.y)
            labels = {"kind": kind, "seed": seed, "case": f"{case.table}, {case.base}"}
            yield {**labels, "method": name, "fit_seconds": seconds, **found}


def report(results: pd.DataFrame) -> str:
    losses = by_case(results, "log_loss")
    table = losses.map("{:.4f}".format)
    if len(losses) > 1:
        for name in ("mean", "median"):
            table.loc[name] = losses.agg(name).map("{:.4f}".format)
    if results["cost_gap"].notna().any():
        table.loc["mean cost gap"] = by_case(results, "cost_gap").mean().map("{:.4f}".format)
    table.loc["seconds for all fits"] = by_case(results, "fit_seconds").sum().map("{:.1f}".format)
    lines = [markdown(table, "log-loss")]
    rivals = losses.filter([STACK, "each class", "each label"])
    if OURS in losses and rivals.shape[1]:
        gaps = losses[OURS] - rivals.min(axis=1)
        lines.append(f"Worst against the better rival: {gaps.max():+.4f} ({gaps.idxmax()})")
    return "\n\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--classes", type=Path, help="CSV tables whose class is the column y")
    parser.add_argument("--labels", type=Path, help='CSV tables whose y holds labels joined by "|"')
    parser.add_argument("--text", type=Path, help="CSV tables with the columns text and y")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--methods", nargs="+", choices=list(FOR_CLASSES | FOR_LABELS))
    parser.add_argument("--out", type=Path, default=Path("runs/classes"))
    arguments = parser.parse_args()
    folders = {kind: vars(arguments)[kind] for kind in ("classes", "labels", "text")}
    paths = [(kind, path) for kind, folder in folders.items() if folder for path in tables(folder)]
    if not paths:
        parser.error("give a folder with --classes, --labels or --text")
    arguments.out.mkdir(parents=True, exist_ok=True)
    records = []
    for kind, path, seed in tqdm(
        [(*job, s) for s in arguments.seeds for job in paths], unit="table"
    ):
        for case in cases_in(kind, path, seed):
            records += measure(kind, case, seed, arguments.methods)
        pd.DataFrame(records).to_csv(arguments.out / "results.csv", index=False)
    results = pd.DataFrame(records).reindex(columns=[*dict.fromkeys([*records[0], "cost_gap"])])
    print("\n\n".join(report(own) for _, own in results.groupby("kind", sort=False)))


if __name__ == "__main__":
    main()
