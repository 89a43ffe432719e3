import base64
import json
import re
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import omnitorch as ot
from tests.cli.conftest import loans, omnitorch, refusal


def audit(path, *options):
    status, out, err = omnitorch("audit", path, "--target", "y", "--json", *options)
    assert status == 0, err
    return json.loads(out)


def test_json_holds_figures_that_numpy_confirms(table):
    found = audit(table, "--score", "risk", "--group", "region", "--weight", "mass")
    frame = loans()
    residuals = (frame.y - frame.risk) * frame.mass / frame.mass.sum()
    below = np.r_[0, residuals.groupby(frame.risk).sum().cumsum()]
    assert found["rows"] == len(frame)
    assert {name for name in ot.functional.__all__ if name != "worst_test"} <= set(found)
    assert found["threshold_calibration_error"] == pytest.approx(abs(2 * below - below[-1]).max())
    assert found["multiaccuracy_error"] == pytest.approx(residuals[frame.region == "north"].sum())
    assert found["significant"] and found["groups"][0]["name"] == "region=north"


def test_a_messy_file_gives_the_clean_result(table):
    frame = loans().rename(columns=lambda name: f" {name.upper()} ")
    frame[" Y "] = frame[" Y "].map({0: "no", 1: "YES"})
    frame[" RISK "] = [f"{100 * risk:.2f} %".replace(".", ",") for risk in frame[" RISK "]]
    text = "Kredite für 2024\n\n" + frame.to_csv(index=False, sep=";", decimal=",") + ";;;;;;\n"
    Path("messy.csv").write_text(text, encoding="utf-16", newline="\r\n")
    options = ["--score", "risk", "--group", "income"]
    messy, clean = (json.dumps(audit(path, *options)) for path in ("messy.csv", table))
    assert messy.lower() == clean.lower()


def test_numeric_groups_are_banded_unless_they_are_codes(table):
    groups = audit(table, "--score", "risk", "--group", "income", "mass")["groups"]
    rows = {group["name"]: group["rows"] for group in groups}
    frame = loans()
    assert len(rows) == 6 + 3 and sum(rows.values()) == 2 * len(frame)
    assert rows["income=(missing)"] == frame.income.isna().sum()
    name = next(name for name in rows if "up to" in name)
    assert rows[name] == (frame.income <= float(name.split()[-1])).sum()
    as_codes = ["--score", "risk", "--group", "income", "--categorical", "income"]
    assert "the limit is 1,000" in refusal("audit", table, "--target", "y", *as_codes)


def test_scores_are_compared_and_an_auditor_finds_the_bias(table):
    options = ["--score", "risk", "--score", "truth", "--feature", "region", "income"]
    scores = audit(table, *options)["scores"]
    assert scores["risk"]["findings"]["auditor"]["significant"]
    assert not scores["truth"]["significant"]
    out = omnitorch("audit", "--target", "y", "--score", "risk", "truth", table).out
    losses = [f"{scores[name]['log_loss']:.4f}" for name in ("risk", "truth")]
    assert ["log-loss", *losses] in [line.split() for line in out.splitlines()]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_text_stays_text():
    hostile = {"north": "<script>x</script>", "south": r"$\oops$ 東京", "west": "\x1b[31m\u202ered"}
    score = '"><i>$risk$'
    frame = loans(600).replace({"region": hostile}).rename(columns={"risk": score})
    frame.to_csv("t.csv", index=False)
    options = ["--score", score, "--group", "region", "--report", "r.html"]
    status, out, err = omnitorch("audit", "t.csv", "--target", "y", *options)
    assert status == 0 and "warning" not in err
    assert r"\x1b[31m" in out and not re.search("[\x1b\u202e]", out + err)
    page = Page("r.html")
    assert not page.tags & {"script", "i", "link", "iframe"}
    assert page.text.index(f"{score} is miscalibrated") < page.text.index("Plots")
    assert page.text.index("For whom?") < page.text.index("region=<script>x</script>")
    pictures = [address.removeprefix("data:image/svg+xml;base64,") for address in page.addresses]
    drawn = ["".join(ElementTree.fromstring(base64.b64decode(p)).itertext()) for p in pictures]
    assert len(drawn) == 4 and score in drawn[2]
    assert hostile["north"] in drawn[3] and hostile["south"] in drawn[3]


def test_the_report_never_replaces_the_table(table):
    before = table.read_bytes()
    Path("link.html").symlink_to(table)
    options = ["--target", "y", "--score", "risk", "--report", "link.html"]
    assert "overwrite the input" in refusal("audit", table, *options)
    assert table.read_bytes() == before


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--target y --score income", "column 'income', row"),
        ("--target y --score mass", "--scale percent"),
        ("--target region --score risk", "third outcome"),
        ("--target y --score Y", "cannot also be"),
        ("--target y --score risk --weight plan", "is not a number"),
        ("--target y --score risk --encoding klingon", "unknown encoding"),
    ],
)
def test_mistakes(table, options, cause):
    assert cause in refusal("audit", table, *options.split())
