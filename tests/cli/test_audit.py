import base64
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import omnitorch as ot
from tests.cli.conftest import loans, omnitorch, refusal
from tests.pages import Page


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


def test_the_report_is_self_contained_and_text_stays_text():
    hostile = {"north": "<script>x</script>", "south": r"$\oops$ 東京", "west": "\x1b[31m\u202ered"}
    score = '"><i>$risk$'
    frame = loans(600).replace({"region": hostile}).rename(columns={"risk": score})
    frame.to_csv("t.csv", index=False)
    options = ["--score", score, "--group", "region", "--report", "r.html"]
    status, out, err = omnitorch("audit", "t.csv", "--target", "y", *options)
    assert status == 0 and "warning" not in err
    assert r"\x1b[31m" in out and not re.search("[\x1b\u202e]", out + err)
    page = Page(Path("r.html").read_text("utf-8"))
    assert not page.tags & {"script", "i", "link", "iframe"}
    assert page.text.index(f'"{score}" predictions are ') < page.text.index("Who is")
    assert page.text.index("Who is affected") < page.text.rindex("region=<script>x</script>")
    pictures = [address.removeprefix("data:image/svg+xml;base64,") for address in page.addresses]
    drawn = ["".join(ElementTree.fromstring(base64.b64decode(p)).itertext()) for p in pictures]
    assert len(drawn) == 4 and score in drawn[0]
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


def test_a_fit_prints_intervals_and_writes_the_report_of_its_test_rows(table, scored_fit):
    result = omnitorch(*scored_fit, "--report", "fit.html")
    before, after = result.figures()["log-loss"]
    line = next(line for line in result.out.splitlines() if re.match(r"log-loss  .* to ", line))
    change, low, _, high = line.split()[3:]
    assert float(low) < after - before < float(high) < 0
    text = Page(Path("fit.html").read_text("utf-8")).text
    assert f'"after" predictions are better than "before": their log-loss is {change[1:]}' in text
    assert f"{low} to {high}" in text and re.search(r"under \d of the 6 losses", text)
    assert text.index("By “before”") < text.index("region=north", text.index("By “before”"))
    assert "overwrite the input" in refusal(*scored_fit, "--report", table)
    assert "would overwrite" in refusal(*scored_fit, "--report", "same", "--output", "same")
    assert "needs test rows" in refusal(*scored_fit, "--report", "r", "--data.test_fraction", 0)


def test_subgroups_costs_and_ids_from_a_file():
    frame = loans(6000).assign(who=np.arange(6000) // 2)
    wrong = (frame.plan == "a") & (frame.income > 50_000)
    frame.assign(off=np.where(wrong, frame.truth / 3, frame.truth)).to_csv("t.csv", index=False)
    options = ["--feature", "plan", "income", "--cost", "1:mass", "--ids", "who"]
    found = audit("t.csv", "--score", "off", "truth", *options)
    cut = float(re.fullmatch(r"income > (\d+) and plan = a", found["subgroups"][0]["name"])[1])
    assert found["subgroups"][0]["rows"] == ((frame.plan == "a") & (frame.income > cut)).sum()
    assert cut == pytest.approx(50_000, abs=1500) and found["ids"] == 3000
    row, acts = found["comparisons"][1], frame.truth > 1 / (1 + frame.mass)
    assert row["loss"] == "false alarm 1, miss mass" and row["low"] > 0
    cost = np.where(acts, 1 - frame.y, frame.mass * frame.y).mean()
    assert row["competitor_cost"] == pytest.approx(cost)


def zoo():
    """Two models' logits, of which "new" are the truth, as classes and as labels."""
    rng, names = np.random.default_rng(0), ["cat", "dog", "emu"]
    logits = {"new": rng.normal(size=(600, 3))}
    logits["old"] = 3 * logits["new"] + [1, 0, 0]
    kind = (logits["new"] + rng.gumbel(size=(600, 3))).argmax(1)
    frame = pd.DataFrame(logits["new"] > rng.logistic(size=(600, 3)), columns=names).astype(int)
    for model, scores in logits.items():
        frame[[f"{model}_{name}" for name in names]] = scores
    frame.assign(y=np.array(names)[kind]).to_csv("zoo.csv", index=False)
    return logits, kind, frame[names]


MODELS = ["--scale", "logits", "--score", "old_dog", "old_cat", "old_emu"]
MODELS += ["--score", "new_emu", "new_dog", "new_cat"]


def test_classes_are_matched_with_each_models_columns():
    logits, kind, _ = zoo()
    Path("plan.csv").write_text("action,emu,cat,dog\nfeed,0,1,4\nflee,3,1,0\n")
    options = ["--task", "multiclass", "--cost-table", "plan.csv", "--report", "r.html"]
    scores = audit("zoo.csv", *MODELS, *options)["scores"]
    costs = ot.losses.CostTable([[1, 4, 0], [1, 0, 3]])
    for name, own in logits.items():
        report = ot.audit(own, kind, task="multiclass", from_logits=True, losses=costs)
        assert scores[name]["log_loss"] == pytest.approx(report.log_loss)
        assert scores[name]["costs"][0]["cost"] == pytest.approx(report.costs[0].cost)
    assert (
        'The "old" predictions are worse than "new"' in Page(Path("r.html").read_text("utf-8")).text
    )
    unnamed = ["audit", "zoo.csv", "--task", "multiclass", "--target", "y", "--score", "old_cat"]
    assert "in --classes" in refusal(*unnamed, "new_cat", "new_dog")
    assert "add up to 1" in refusal(*unnamed[:-1], "cat", "dog", "emu")


def test_labels_are_matched_with_each_models_columns():
    logits, _, labels = zoo()
    options = ["--task", "multilabel", "--target", "[cat, dog]", "--target", "emu", "--json"]
    found = json.loads(omnitorch("audit", "zoo.csv", *MODELS, *options).out)
    report = ot.audit(logits["old"], labels, task="multilabel", from_logits=True)
    assert found["log_loss"] == pytest.approx(report.log_loss) and "calibration" in found["failed"]
    assert [own["name"] for own in found["classes"]] == ["cat", "dog", "emu"]
