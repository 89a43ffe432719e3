"""Several classes and several labels."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from pytest import approx
from sklearn.metrics import log_loss

import omnitorch as ot
from tests.pages import Page

F = ot.functional
NAMES = ["cat", "dog", "<b>emu"]
RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"size": RNG.integers(10, size=3000), "home": RNG.choice(list("abc"), 3000)})
LOGITS = torch.tensor(RNG.normal(size=(3000, 3)))
WRONG = ((FRAME.home == "b") & (FRAME["size"] > 5)).to_numpy()
TRUE_LOGITS = LOGITS + torch.tensor(np.outer(WRONG, [0, 2, 0]))
CLASSES = (TRUE_LOGITS + torch.tensor(RNG.gumbel(size=(3000, 3)))).argmax(1)
CASES = {
    "multiclass": (LOGITS.softmax(1), TRUE_LOGITS.softmax(1), CLASSES),
    "multilabel": (
        LOGITS.sigmoid(),
        TRUE_LOGITS.sigmoid(),
        torch.tensor(RNG.logistic(size=(3000, 3))) < TRUE_LOGITS,
    ),
}
PROBS = LOGITS.softmax(1)[:60]


def few(preds, target, **options):
    return ot.audit(preds, target, **{"task": "multiclass"} | options).to_dict()


@pytest.mark.parametrize("task", CASES)
def test_the_figures_are_the_metrics_and_the_subgroup_has_its_class(task):
    preds, truth, y = CASES[task]
    options = {"task": task, "classes": NAMES, "hypotheses": ot.hypotheses.Stumps()}
    report = ot.audit(
        preds, y, features=FRAME, groups="home", competitors={"truth": truth},
        losses={"errors": ot.losses.ZeroOne()}, **options,
    )  # fmt: skip
    found = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    for name in ("proper_calibration_error", "threshold_calibration_error"):
        each = getattr(F, name)(preds, y, task=task, average=None)
        assert [own.findings[name].value for own in report.classes] == approx(each.tolist())
        assert found[name] == approx(each.max().item())
    error = F.multiaccuracy_error(preds, y, groups=FRAME.home, task=task, average="max")
    assert found["multiaccuracy_error"] == approx(error.item())
    (subgroup,) = report.subgroups
    assert (subgroup.name, subgroup.outcome) == ("size > 5 and home = b", "dog")
    assert (report.groups[0].name, report.groups[0].outcome) == ("home=b", "dog")
    logs, errors = report.comparisons
    if task == "multiclass":
        assert found["top_label_calibration_error"] == approx(
            F.top_label_calibration_error(preds, y).item()
        )
        assert logs.cost == approx(log_loss(y, preds))
        assert errors.cost == approx((preds.argmax(1) != y).double().mean().item())
        assert errors.changed == (preds.argmax(1) != truth.argmax(1)).sum()
    else:
        assert logs.cost == approx(log_loss(y.flatten(), preds.flatten()))
        assert errors.cost == approx(((preds > 0.5) != y).sum().item() / 3000)
    assert logs.low > 0 and 'worse than "truth"' in str(report)
    page = Page(report.to_html())
    assert "“dog” is\n  more common" in page.text and "<b>emu" in page.text
    assert report.plot_residuals(outcome="cat").axes[0].get_title("left").endswith('for "cat"')
    with pytest.raises(ValueError, match="no outcome 'cow' to plot"):
        report.plot_costs(outcome="cow")


def test_one_label_is_a_binary_audit():
    preds, _, y = (own[:200, 1:2] for own in CASES["multilabel"])
    one, binary = (
        few(preds, y, task=task, groups=FRAME.home[:200]) for task in ("multilabel", "binary")
    )
    for key in ("findings", "p_value", "regret_bound", "log_loss"):
        assert one[key] == binary[key]


def test_labels_may_be_names_and_frames_are_matched_by_them():
    y = CLASSES[:60]
    plain = few(PROBS, y, classes=NAMES, competitors={"r": PROBS.flip(0)})
    named = pd.Series(np.array(NAMES)[y])
    frame, rival = (pd.DataFrame(p.numpy(), columns=NAMES) for p in (PROBS, PROBS.flip(0)))
    assert few(frame, named, competitors={"r": rival.iloc[:, ::-1]}) == plain
    assert few(frame.iloc[:, ::-1], named, classes=NAMES, competitors={"r": rival}) == plain


@pytest.mark.parametrize("task", CASES)
def test_ignored_rows_and_logits(task):
    preds, _, y = (own[:60] for own in CASES[task])
    marked, logits = y.long().clone(), LOGITS[:60].clone()
    marked[:7], logits[:7] = -100, torch.nan
    options = {"task": task, "losses": ot.losses.ZeroOne()}
    found = few(logits, marked, from_logits=True, ignore_index=-100, **options)
    plain = few(preds[7:], y[7:], **options)
    assert found["rows"] == 53 and found["verdict"] == plain["verdict"]
    assert found["log_loss"] == approx(plain["log_loss"])
    assert found["costs"][0]["promised"] == approx(plain["costs"][0]["promised"])


def test_overconfidence_among_many_classes_is_found_and_absent_classes_do_no_harm():
    rng = np.random.default_rng(0)
    logits = torch.tensor(2 * rng.normal(size=(400, 24)))
    logits[:, 16:] -= 12
    y = (logits + torch.tensor(rng.gumbel(size=(400, 24)))).argmax(1)
    assert not few(logits, y, from_logits=True)["significant"]
    assert {"top label", "calibration"} <= set(few(3 * logits, y, from_logits=True)["failed"])


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ([0, 1, 2], {"task": "binary"}, "task='multiclass'"),
        ([0, 1, 3], {}, "the label 3 in row 2"),
        (["cat", "dog", "cow"], {"classes": NAMES}, "'cow' in row 2"),
        ([0, 1], {}, "mismatched lengths"),
        ([0, 1, 1], {"classes": ["a", "b"]}, "2 columns, but .* 3"),
        ([0, 1, 2], {"competitors": [0, 1, 2]}, "probabilities in the shape of preds"),
        ([0, 1, 2], {"losses": ot.losses.CostSensitive()}, "outcomes 0 and 1"),
        ([0, 1, 2], {"losses": ot.losses.CostTable(np.eye(4))}, "4"),
        (np.diag([1, -1, 1]), {"task": "multilabel", "ignore_index": -1}, "ignores whole rows"),
    ],
)
def test_mistakes_are_named(target, options, message):
    with pytest.raises(ValueError, match=message):
        few(PROBS[:3], target, **options)
