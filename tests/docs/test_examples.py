"""Every example runs, in its page's order. One whose output is shown prints that."""

import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import omnitorch as ot
from tests.cli.conftest import loans, omnitorch

from .manual import PAGES, ROOT, blocks, each, name_of

NUMBER = r"\d+(?:\.\d+)?"
RUN_ELSEWHERE = ("make ", "torchrun ")
"""By .ci/run, and by tests/lightning/test_nodes.py."""


def write_tables():
    """The files that the pages take for the reader's own."""
    rng, rows = np.random.default_rng(0), 600
    people, y = (part[:rows] for part in ot.load_adult())

    def scores(*names):
        return dict(zip(names, rng.dirichlet(np.ones(len(names)), rows).T, strict=True))

    def one_of(*names):
        return rng.choice(names, rows)

    flags = {name: one_of(0, 1) for name in ("urgent", "spam", "refund")}
    pets = scores("new_cat", "new_dog", "new_emu") | scores("old_cat", "old_dog", "old_emu")
    teams = {"team": one_of("sales", "legal", "it"), **scores("p_sales", "p_legal", "p_it")}
    words = [one_of("A good", "A bad", "An odd"), one_of(" film.", " book.", " day.")]
    tables = {
        "scored": people.assign(y=y, **scores("new", "old")),
        "pets": {"kind": one_of("cat", "dog", "emu"), **pets},
        "notes": flags | scores("p_urgent", "p_spam"),
        "tickets": flags | teams,
        "loans": people.assign(default=y, risk=loans(rows).risk),
        "new": people.assign(risk=0.3),
        "reviews": {"text": np.char.add(*words)[:64], "positive": 1 * (words[0] == "A good")[:64]},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(f"{name}.csv", index=False)
    shutil.copytree(ROOT / "configs", "configs")


def run_commands(text):
    for line in text.replace("\\\n", " ").splitlines():
        if not line.startswith(RUN_ELSEWHERE):
            program, *arguments = shlex.split(line, comments=True)
            result = omnitorch(*arguments)
            assert (program, result.status) == ("omnitorch", 0), result.err


def assert_alike(printed, shown):
    """The same words, and numbers that differ only as they do between machines."""
    assert re.sub(NUMBER, "0", printed).split() == re.sub(NUMBER, "0", shown).split()
    found, expected = (list(map(float, re.findall(NUMBER, text))) for text in (printed, shown))
    assert found == pytest.approx(expected, rel=0.1, abs=0.02)


def has_examples(page):
    return any(language in ("python", "sh") for language, _ in blocks(page))


@each(filter(has_examples, PAGES))
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_tables()
    namespace, previous = {"__name__": "__main__"}, None
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for number, (language, text) in enumerate(blocks(page), 1):
            printed = capsys.readouterr().out
            if language == "python":
                run_python(compile(text, f"{name_of(page)}, block {number}", "exec"), namespace)
            elif language == "sh":
                run_commands(text)
            elif previous == "python":
                assert_alike(printed, text)
            previous = language
    for written in re.findall(r'to_html\("(.*?)"\)', "".join(text for _, text in blocks(page))):
        assert "are better than" in Path(written).read_text(encoding="utf-8")


def run_python(code, namespace):
    try:
        exec(code, namespace)
    except OSError as error:
        if "couldn't connect to" not in str(error):
            raise
        pytest.skip("the model cannot be downloaded")


@pytest.mark.parametrize("printed", ["cost 0.5 for 100", "price 0.35 for 100", "cost 0.35"])
def test_another_output_is_noticed(printed):
    assert_alike("cost  0.36 for 104", "cost 0.35 for 100")
    with pytest.raises(AssertionError):
        assert_alike(printed, "cost 0.35 for 100")
