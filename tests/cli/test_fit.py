import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml

from tests.cli.conftest import loans, omnitorch, refusal

CONFIGS = Path(__file__).parents[2] / "configs"


def test_adult_from_config_to_predictions_to_audit():
    result = omnitorch("fit", "--config", CONFIGS / "adult.yaml", "--trainer.max_epochs=4")
    figures, run = result.figures(), Path("runs/adult/version_0")
    assert figures["log-loss"][1] < 0.3 < figures["log-loss"][0]
    summary = result.out[: result.out.index("test rows")]
    assert all(part in summary for part in ("MLP", "Trees", "capital_gain"))
    assert "Epoch" in result.err and "Epoch" not in result.out
    assert yaml.safe_load((run / "config.yaml").read_text())["trainer"]["max_epochs"] == 4
    logs = pd.read_csv(run / "metrics.csv")
    assert logs.heldout_log_loss.min() < 0.3
    assert logs.test_after_log_loss.max() == pytest.approx(figures["log-loss"][1], abs=1e-4)
    predict = ["predict", run / "predictor.safetensors", "omnitorch:adult", "-o", "out.csv.gz"]
    assert omnitorch(*predict).status == 0
    options = ["--score", "probability", "--target", "y", "--group", "sex", "--json"]
    report = json.loads(omnitorch("audit", "out.csv.gz", *options).out)
    assert report["rows"] == 48_842 and report["log_loss"] < 0.3


def test_demo():
    result = omnitorch("demo")
    figures = result.figures()
    assert all(line.startswith("omnitorch: note: ") for line in result.err.splitlines())
    assert figures["log-loss"][1] < 0.3 and figures["threshold calibration error"][1] < 0.01
    assert len(figures) == 10 and all(after < before for before, after in figures.values())
    assert Path("runs/demo/predictor.safetensors").exists()


def test_the_linear_config_runs():
    options = ["--model.base_steps", 25, "--trainer.max_epochs", 2]
    before, after = omnitorch("fit", "-c", CONFIGS / "adult_linear.yaml", *options).figures()[
        "log-loss"
    ]
    assert after < before


def test_the_ddp_config_runs_and_reports_once(table):
    command = [sys.executable, "-m", "omnitorch", "fit", "--config", CONFIGS / "adult_ddp.yaml"]
    options = f"--data.path={table} --data.groups=region --data.ignore=truth --trainer.max_epochs=1"
    loopback = {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    done = subprocess.run(
        [*command, *options.split()],
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("test rows") == done.stderr.count("fit the predictor") == 1
    (saved,) = Path("runs").rglob("*.safetensors")
    out = omnitorch("predict", saved, table).frame()
    assert (out.probability - out.truth).abs().mean() < 0.08


def test_the_resolved_config_repeats_the_run_however_it_is_saved(scored_fit, table):
    first = omnitorch(*scored_fit, "--data.weight", "mass", "--seed_everything", 3)
    before, after = first.figures()["log-loss"]
    assert after < before - 0.05
    text = "# Größe\n" + Path("runs/version_0/config.yaml").read_text().replace(": ", ":\xa0")
    Path("again.yaml").write_text(text, encoding="utf-16", newline="\r\n")
    assert omnitorch("fit", "--config=again.yaml").figures() == first.figures()
    saved = [f"runs/version_{i}/predictor.safetensors" for i in (0, 1)]
    assert (
        omnitorch("predict", saved[0], table)
        .frame()
        .equals(omnitorch("predict", saved[1], table).frame())
    )


def test_a_resumed_run_equals_an_unbroken_one(scored_fit):
    options = [*scored_fit, "--data.score", "null", "--model.base_steps", 25]
    options += ["--trainer.min_epochs", 2]
    omnitorch(*options, "--trainer.min_epochs", 1)
    (checkpoint,) = Path("runs").rglob("*.ckpt")
    resumed = omnitorch(*options, "--trainer.max_epochs", 2, "--ckpt_path", checkpoint)
    assert resumed.figures() == omnitorch(*options, "--trainer.max_epochs", 2).figures()


def test_scores_alone_are_recalibrated():
    frame = loans().assign(
        truth=lambda f: 100 * f.truth**3, y=lambda f: f.y.map({0: "ok", 1: "bad"})
    )
    frame[["truth", "y"]].to_csv("t.tsv", index=False, sep="\t")
    data = {"path": "t.tsv", "target": "y", "score": "truth", "scale": "percent", "positive": "bad"}
    result = omnitorch("fit", "--data", json.dumps(data), "--trainer.max_epochs", 1)
    before, after = result.figures()["threshold calibration error"]
    assert after < 0.06 < 0.15 < before


def test_print_config_applies_overrides_and_trains_nothing():
    options = ["--model.hypotheses", "MLP", "--model.hypotheses.width", 8, "--print_config"]
    config = yaml.safe_load(omnitorch("fit", "--config", CONFIGS / "adult.yaml", *options).out)
    assert config["model"]["hypotheses"]["init_args"]["width"] == 8
    assert config["data"]["target"] == "y" and not Path("runs").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--trainer.max_epochs many", "trainer.max_epochs: takes one of int, null; got 'many'"),
        ("--model.hypotheses Forest", "one of MLP, Linear, Stumps, Trees"),
        ("--model.hypotheses MLP --model.hypotheses.wdth 3", "wdth"),
        ("--trainer.callbacks+=EarlyStopping --trainer.callbacks.monitor=nope", "`nope`"),
        ("--data.groups [regoin]", "did you mean 'region'"),
        ("--data.groups [y]", "another role"),
        ("--data.test_fraction 0.999", "too few rows"),
        ("--data.target plan", "not an outcome"),
        ("--output {table}", "overwrite the input"),
        ("--ckpt_path {table}", "not a checkpoint"),
    ],
)
def test_mistakes(scored_fit, table, options, cause):
    assert cause in refusal(*scored_fit, *options.format(table=table).split())
    assert not list(Path().rglob("*.safetensors"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "holds no settings"),
        ("data:\n\tpath: x\n", "line 2: not valid YAML"),
        ("data:\n  path: x\n  path: z\n", "line 3: the key 'path' is given twice"),
        ("data:\n  path: x\n  target: y\n  grups: [a]\n", "grups"),
    ],
)
def test_a_bad_config(text, cause):
    Path("c.yaml").write_text(text)
    assert cause in refusal("fit", "--config", "c.yaml")


def test_the_config_that_was_read_is_not_overwritten(scored_fit):
    Path("config.yaml").write_text("trainer: {logger: false, default_root_dir: .}\n")
    assert "overwrite the input" in refusal(*scored_fit, "--config", "config.yaml")
