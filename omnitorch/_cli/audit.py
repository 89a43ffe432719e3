"""``omnitorch audit``: are these scores miscalibrated beyond noise, for whom, and at what cost."""

import json
import re
from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from tqdm import tqdm

import omnitorch as ot
from omnitorch._audit import for_rules, format_table, side_by_side
from omnitorch._cli.arguments import UsageError
from omnitorch._cli.decisions import Costs, cost_name, usual_losses
from omnitorch._cli.report import write_report
from omnitorch._data import as_classes, numbers_if_whole
from omnitorch._messages import printable, quoted
from omnitorch._tables import (
    OutcomeColumns,
    Table,
    TableSource,
    check_output,
    learn_encoder,
    learn_groups,
    locate,
    read_numbers,
    read_scores,
    read_table,
    read_weights,
)

_USUAL_COSTS = ((1, 5), (1, 1), (5, 1))
_ROUNDED_SUM = 0.1  # how far from 1 the classes' probabilities in a file may add up


def run(arguments: Namespace) -> None:
    if arguments.report:
        check_output(arguments.report, [locate(arguments.table), *arguments.cost_table])
    scores, target, options = _read(arguments)
    probs = {name: _as_probs(own, arguments) for name, own in scores.items()}
    reports = {}
    for name in tqdm(scores, desc="auditing", unit="score", delay=2, leave=False):
        others = {other: preds for other, preds in probs.items() if other != name}
        reports[name] = ot.audit(scores[name], target, competitors=others or None, **options)
    if arguments.report:
        outcome = "" if arguments.task == "multilabel" else arguments.target[-1]
        write_report(arguments.report, reports, source=locate(arguments.table).name, target=outcome)
    if arguments.json:
        each = {name: report.to_dict() for name, report in reports.items()}
        first = next(iter(each))
        print(json.dumps({"score": first, **each[first], "scores": each}, indent=2))
    elif len(reports) == 1:
        print(*reports.values())
    else:
        for name, report in reports.items():
            print(f"== {name} ==\n{report}\n")
        print("== side by side (* is beyond noise) ==")
        print(format_table(side_by_side(reports).lines))


def _read(arguments: Namespace) -> tuple[dict[str, Tensor], Tensor, dict[str, Any]]:
    """The scores by name, the outcomes, and the rest of the audit's arguments."""
    task, targets, models = arguments.task, _targets(arguments), _models(arguments)
    costs = Costs(task, arguments)
    inputs = [*(name for own in models for name in own), *arguments.group, *arguments.feature]
    others = [*filter(None, (arguments.weight, arguments.ids)), *costs.reads]
    table = read_table(
        arguments.table,
        [*targets, *inputs, *others, *arguments.categorical],
        others=False,
        encoding=arguments.encoding,
        decimal=arguments.decimal,
    )
    for name in targets:
        if table.find(name) in map(table.find, inputs):
            raise UsageError(
                f"the target {quoted(name)} cannot also be a score, a group or a feature"
            )
    given = as_classes(arguments.classes and numbers_if_whole(arguments.classes), task)
    scores: dict[str, Tensor] = {}
    for columns in dict.fromkeys(tuple(map(table.find, own)) for own in models):
        roles = task, targets, list(columns), arguments.scale, given, arguments.positive
        target, classes, fields = OutcomeColumns(*roles, prefix="--").read(table)
        given = classes if task == "multiclass" else given
        name = _model_name(columns, scores) if classes else printable(columns[0])
        scores[name] = _read_model(table, [own.name for own in fields], arguments)
    losses: dict[str, Any] = {cost_name(*pair): own for pair, own in costs.pairs(table).items()}
    losses |= {name: own.loss for name, own in costs.tables(classes).items()}
    options = _row_options(table, arguments) | {
        "task": task,
        "classes": classes,
        "losses": losses or usual_losses(task, _USUAL_COSTS),
        "from_logits": arguments.scale == "logits",
        "seed": arguments.seed,
    }
    return scores, torch.tensor(target), options


def _targets(arguments: Namespace) -> list[str]:
    if arguments.task != "multilabel":
        return arguments.target[-1:]
    each = (
        own[1:-1].split(",") if own[:1] + own[-1:] == "[]" else [own] for own in arguments.target
    )
    return [name.strip() for names in each for name in names]


def _models(arguments: Namespace) -> list[list[str]]:
    """Each model's columns. A model's classes may also come one to an option, as in `predict`."""
    columns = [name for own in arguments.score for name in own]
    if arguments.task == "binary":
        return [[name] for name in columns]
    return [columns] if len(columns) == len(arguments.score) else arguments.score


def _model_name(columns: tuple[str, ...], taken: dict[str, Tensor]) -> str:
    """The words that its columns' names share, such as the "old" of old_cat and old_dog."""
    words = [re.split(r"[\W_]+", name) for name in columns]
    shared = (word for word in words[0] if word and all(word in own for own in words))
    name = " ".join(shared)
    return name if name and name not in taken else f"scores {len(taken) + 1}"


def _read_model(table: Table, columns: list[str], arguments: Namespace) -> Tensor:
    """Logits stay logits, whose log-loss is exact however large they are."""
    if arguments.scale == "logits":
        scores = np.stack([read_numbers(table, name) for name in columns], axis=1)
    else:
        scores = np.stack(
            [read_scores(table, own, arguments.scale, "--scale") for own in columns], 1
        )
        if arguments.task == "multiclass":
            sums = scores.sum(1)
            problem = "and the other classes' scores do not add up to 1"
            table.refuse(columns[0], np.abs(sums - 1) > _ROUNDED_SUM, problem)
            scores /= sums[:, None]
    return torch.tensor(scores[:, 0] if arguments.task == "binary" else scores)


def _as_probs(scores: Tensor, arguments: Namespace) -> Tensor:
    if arguments.scale != "logits":
        return scores
    return scores.nan_to_num().softmax(1) if arguments.task == "multiclass" else scores.sigmoid()


def _row_options(table: Table, arguments: Namespace) -> dict[str, Any]:
    options: dict[str, Any] = {}
    source = TableSource(table, arguments.categorical)
    if arguments.weight:
        options["weights"] = torch.tensor(read_weights(table, arguments.weight))
    if arguments.ids:
        options["ids"] = source.ids(arguments.ids)
    if arguments.group:
        options["groups"] = {
            group.name: pd.Categorical.from_codes(
                group.codes_of(group.read(source)), pd.Index(group.levels)
            )
            for group in learn_groups(source, arguments.group)
        }
    if arguments.feature:
        features = arguments.feature
        encoder = learn_encoder(source, slice(None), score=None, groups=[], features=features)
        options["features"] = for_rules(encoder).encode(source)
    return options
