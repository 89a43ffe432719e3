"""``omnitorch audit``: are these scores miscalibrated beyond noise, for whom, and at what cost."""

import json
from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd
import torch
from tqdm import tqdm

import omnitorch as ot
from omnitorch._audit import format_table
from omnitorch._cli.arguments import UsageError
from omnitorch._cli.report import comparison, write_report
from omnitorch._messages import note, printable, quoted
from omnitorch._tables import (
    TableSource,
    check_output,
    learn_encoder,
    learn_groups,
    locate,
    read_outcomes,
    read_scores,
    read_table,
    read_weights,
)


def run(arguments: Namespace) -> None:
    if arguments.report:
        check_output(arguments.report, [locate(arguments.table)])
    scores, target, options = _read(arguments)
    reports = {}
    for name in tqdm(scores, desc="auditing", unit="score", delay=2, leave=False):
        others = {other: preds for other, preds in scores.items() if other != name}
        reports[name] = ot.audit(scores[name], target, competitors=others or None, **options)
    if arguments.report:
        write_report(arguments.report, locate(arguments.table).name, arguments.target, reports)
        note(f"wrote {arguments.report}")
    if arguments.json:
        each = {name: report.to_dict() for name, report in reports.items()}
        first = next(iter(each))
        print(json.dumps({"score": first, **each[first], "scores": each}, indent=2))
    elif len(reports) == 1:
        print(*reports.values())
    else:
        for name, report in reports.items():
            print(f"== {name} ==\n{report}\n")
        print(f"== side by side (* is beyond noise) ==\n{format_table(comparison(reports))}")


def _read(arguments: Namespace) -> tuple[dict[str, torch.Tensor], torch.Tensor, dict[str, Any]]:
    """The scores by name, the outcomes, and the rest of the audit's arguments."""
    inputs = [*arguments.score, *arguments.group, *arguments.feature]
    weight = [arguments.weight] if arguments.weight else []
    table = read_table(
        arguments.table,
        [arguments.target, *inputs, *weight, *arguments.categorical],
        others=False,
        encoding=arguments.encoding,
        decimal=arguments.decimal,
    )
    if table.find(arguments.target) in map(table.find, inputs):
        raise UsageError(
            f"the target {quoted(arguments.target)} cannot also be a score, a group or a feature"
        )
    target = read_outcomes(table, arguments.target, arguments.positive, "--positive")
    scores = {
        printable(name): torch.tensor(read_scores(table, name, arguments.scale, "--scale"))
        for name in map(table.find, arguments.score)
    }
    options: dict[str, Any] = {"seed": arguments.seed}
    if arguments.weight:
        options["weights"] = torch.tensor(read_weights(table, arguments.weight))
    source = TableSource(table, arguments.categorical)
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
        options["features"] = replace(encoder, matrix=None).encode(source)
    return scores, torch.tensor(target), options
