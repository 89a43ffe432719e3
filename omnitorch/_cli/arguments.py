"""The command line's grammar. It uses the standard library alone, so that help is instant."""

import argparse
import math
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from omnitorch import __version__

_FIT = """\
Fit a predictor on a table, print test figures before and after, and write the
predictor, the resolved config and the logs. Without a score column, a base
network is first trained on rows of its own.

Any key of the config is also an option. The common ones:
  --config FILE              a YAML config; later options override it
  --data.path FILE           the table: CSV, TSV, JSON Lines, .xlsx or Parquet
  --task TASK                binary (default), multiclass or multilabel; short for --data.task
  --data.target COL          the outcome column; for multilabel, [COL,...]
  --data.score COL           an existing model's predictions; for k outputs, [COL,...]
  --data.classes [NAME,...]  the class of each score column, unless they are named after them
  --data.scale SCALE         what the scores are: probs, percent or logits
  --data.weight COL          row weights
  --data.ids COL             who each row is about; one id stays in one split
  --data.groups [COL,...]    columns whose groups must come out unbiased
  --data.ignore [COL,...]    columns that are not features
  --data.positive LABEL      the outcome that counts as 1
  --model.hypotheses NAME    the hypothesis class, such as MLP or Trees, or a list
  --trainer.max_epochs N     or any other option of Lightning's Trainer
  --seed_everything N        the seed of the split and of all training
  --output FILE              where to write the predictor
  --report FILE.html         also audit the test rows, before and after, in one page
  --print_config             print the resolved config and stop
  --full-help                list every option

example:
  omnitorch fit --data.path loans.csv --data.target default --data.score risk
"""


class UsageError(ValueError):
    """A mistake in the command line or the config."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could clash with tomorrow's flag.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def parse(argv: list[str]) -> argparse.Namespace:
    if argv[:1] == ["fit"] and not {"-h", "--help"}.intersection(argv):
        return argparse.Namespace(command="fit", options=argv[1:])
    parser = _Parser(
        prog="omnitorch",
        description="One predictor that is near-optimal for many costs at once, from a table.",
    )
    parser.add_argument("--version", action="version", version=f"omnitorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser(
        "fit",
        help="fit a predictor on a table",
        usage="omnitorch fit [--config FILE] [--KEY VALUE ...]",
        description=_FIT,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _predict(_command(commands, "predict", "write probabilities and decisions for a table"))
    audit = _audit(
        _command(commands, "audit", "check scores for miscalibration and bias, and compare them")
    )
    _demo(_command(commands, "demo", "wrap an ordinary network on the bundled Adult table"))
    if argv[:1] == ["fit"]:
        argv = ["fit", "--help"]
    elif argv[:1] == ["audit"] and len(argv) > 2 and argv[1].startswith("--"):
        # A list of columns would swallow a table that is named last.
        takes_one = argv[-2].startswith("-") and argv[-2] != "--json" and "=" not in argv[-2]
        if (argv[-1] == "-" or os.path.isfile(argv[-1])) and not takes_one:
            argv = ["audit", argv[-1], *argv[1:-1]]
    arguments = parser.parse_args(argv)
    if arguments.command == "audit" and arguments.seed < 0:
        audit.error("--seed must be 0 or more")
    return arguments


def _command(commands: Any, name: str, summary: str) -> argparse.ArgumentParser:
    return commands.add_parser(
        name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
    )


def _columns(parser: argparse.ArgumentParser, flag: str, help: str, **options: Any) -> None:
    options = {"default": []} | options
    parser.add_argument(flag, nargs="+", action="extend", metavar="COL", help=help, **options)


def _table(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "table",
        metavar="FILE",
        help="a table: CSV, TSV, JSON Lines, gzip, .xlsx or Parquet; - is standard input",
    )
    reading = parser.add_argument_group("for a file that is ambiguous")
    reading.add_argument("--encoding", metavar="NAME", help="its text encoding, such as cp1251")
    reading.add_argument("--decimal", choices=".,", metavar="MARK", help="its decimal mark, . or ,")


def _cost(text: str) -> tuple[str, str]:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) != 2 or not all(parts):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not FP:FN, the costs of a false positive and a false negative, as in 1:5"
        )
    for part in parts:
        with suppress(ValueError):  # the name of a column
            if not 0 <= float(part) < math.inf:
                raise argparse.ArgumentTypeError(f"{part!r} is not a finite number of 0 or more")
    return parts[0], parts[1]


def _costs(parser: argparse.ArgumentParser, with_pair: str, with_table: str) -> None:
    parser.add_argument(
        "--cost",
        type=_cost,
        action="append",
        default=[],
        metavar="FP:FN",
        help=f"{with_pair} for these costs of a false positive and a false negative, each a number "
        "or a column; may be repeated",
    )
    parser.add_argument(
        "--cost-table",
        type=Path,
        action="append",
        default=[],
        metavar="FILE",
        help=f"for several classes, {with_table}: a table with a column `action`, and a column of "
        "costs for each class; may be repeated",
    )


def _predict(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("predictor", type=Path, metavar="PREDICTOR", help="a file written by fit")
    _table(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="a .csv, .tsv, .csv.gz, .xlsx or .parquet file (default: CSV on standard output)",
    )
    _costs(
        parser,
        "add a 0/1 decision, for each label if there are several,",
        "add the cheapest action",
    )
    parser.add_argument(
        "--score",
        action="append",
        default=[],
        metavar="COL",
        help="the base model's scores, for a predictor that was fitted in Python with scores=; "
        "repeat it for each class or label",
    )
    parser.add_argument(
        "--keep",
        nargs="*",
        action="extend",
        metavar="COL",
        help="the input columns to copy to the output (default: all)",
    )


def _audit(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    _table(parser)
    parser.add_argument(
        "--score",
        nargs="+",
        action="append",
        required=True,
        metavar="COL",
        help="held-out predictions; several are compared. For classes or labels, one model's "
        "columns; repeat the option for each model",
    )
    parser.add_argument(
        "--target",
        action="append",
        required=True,
        metavar="COL",
        help="the outcome; for several labels, [COL,...] or the option once for each",
    )
    parser.add_argument(
        "--task",
        choices=("binary", "multiclass", "multilabel"),
        default="binary",
        help="what the outcome is (default: binary)",
    )
    parser.add_argument(
        "--classes",
        nargs="+",
        metavar="NAME",
        help="the class of each score column, unless they are named after them",
    )
    _columns(parser, "--group", "check each group of these columns for bias")
    _columns(parser, "--feature", "search these columns for biased subgroups")
    _costs(parser, "say what decisions cost", "say what decisions cost")
    parser.add_argument("--weight", metavar="COL", help="sampling weights")
    parser.add_argument("--ids", metavar="COL", help="who each row is about, if rows share that")
    parser.add_argument(
        "--positive",
        metavar="LABEL",
        help="the outcome that counts as 1, unless they are 0/1, yes/no or true/false",
    )
    parser.add_argument(
        "--scale",
        choices=("probs", "percent", "logits"),
        default="probs",
        help="what the scores are (default: probs; a score like 12%% is always a percentage)",
    )
    _columns(parser, "--categorical", "groups or features whose numbers are codes")
    parser.add_argument("--seed", type=int, default=0, help="seeds the checks (default: 0)")
    parser.add_argument("--json", action="store_true", help="print one JSON object, not a table")
    parser.add_argument(
        "--report", type=Path, metavar="FILE.html", help="also write a self-contained HTML page"
    )
    return parser


def _demo(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="where to save the predictor (default: runs/demo/predictor.safetensors)",
    )
