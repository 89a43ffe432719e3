import re
import subprocess
import sys

import pytest

import omnitorch as ot
from tests.cli.conftest import omnitorch, refusal


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("--version", ot.__version__),
        ("--help", "predict"),
        ("fit --config none.yaml --help", "--print_config"),
        ("predict -h", "--cost"),
        ("audit --help", "--report"),
        ("demo --help", "Adult"),
    ],
)
def test_help_imports_nothing_heavy(arguments, expected):
    command = [sys.executable, "-X", "importtime", "-m", "omnitorch", *arguments.split()]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert expected in done.stdout
    assert "argparse" in done.stderr
    assert not re.search(r"\| +(torch|numpy|pyarrow|pandas|lightning)\b", done.stderr)


def test_the_short_help_of_fit_names_real_options():
    short = set(re.findall(r"--[\w.]+", omnitorch("fit", "--help").out)) - {"--KEY", "--full"}
    assert len(short) > 10
    assert short <= set(re.findall(r"--[\w.]+", omnitorch("fit", "--full-help").out))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "COMMAND"),
        ("train", "invalid choice"),
        ("audit x.csv --target y", "--score"),
        ("audit x.csv --target y --score s", "x.csv does not exist"),
        ("audit . --target y --score s", "is a folder"),
        ("predict none.safetensors x.csv", "none.safetensors does not exist"),
        ("predict p x.csv --cost 5", "FP:FN"),
        ("predict p x.csv --cost 1:-5", "0 or more"),
        ("fit --data.target y", "data.path"),
        ("fit --config none.yaml", "none.yaml does not exist"),
        ("demo --output no/such/folder", "does not exist"),
    ],
)
def test_a_mistake_gets_one_line(arguments, cause):
    assert cause in refusal(*arguments.split())
