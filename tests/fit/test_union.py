"""Several hypothesis classes at once, and what the summary says of each."""

import pandas as pd
import pytest
import torch
from torch.nn.functional import binary_cross_entropy, binary_cross_entropy_with_logits

import omnitorch as ot
from omnitorch._fit import averaging
from omnitorch._oracles import NeuralOracle, TreeOracle
from omnitorch.hypotheses import MLP, Finite, Linear, Stumps, Trees
from tests.problems import factory, first_feature, first_feature_of, problem, quadrants


def boxes(x):
    inside = (x[:, 1].abs() < 0.6) & (x[:, 2].abs() < 0.6)
    return x[:, 0] + 4 * inside * x[:, 3].sign()


BOXES, BENT = problem(boxes, rows=5000), problem()


def calls(monkeypatch, kind, method):
    seen, original = [], getattr(kind, method)
    monkeypatch.setattr(kind, method, lambda *given: seen.append(1) or original(*given))
    return seen


def test_the_default_finds_sharp_interactions_that_a_network_misses():
    network = ot.fit(first_feature(), BOXES.data, hypotheses=MLP())
    default = ot.fit(first_feature(), BOXES.data)
    assert BOXES.excess(default(BOXES.new_x)) < 0.6 * BOXES.excess(network(BOXES.new_x))
    listed = ot.fit(first_feature(), BOXES.data, hypotheses=[MLP(), Trees()])
    assert torch.equal(listed(BOXES.new_x), default(BOXES.new_x))


def test_a_list_of_one_is_that_class():
    one, listed = (ot.fit(None, BENT.data, hypotheses=h) for h in (Stumps(), [Stumps()]))
    assert torch.equal(one(BENT.x), listed(BENT.x))


@pytest.mark.parametrize(
    "hypotheses",
    [
        [Linear(), factory],
        [Linear(), Finite(quadrants)],
        (Stumps(), Trees(count=30), Trees(depth=2)),
    ],
    ids=["second network", "finite", "two of a kind"],
)
def test_a_later_member_is_heard_and_reloads(hypotheses, tmp_path):
    alone = ot.fit(first_feature(), BENT.data, hypotheses=hypotheses[0])
    omni = ot.fit(first_feature(), BENT.data, hypotheses=hypotheses)
    assert BENT.excess(omni(BENT.new_x)) < 0.65 * BENT.excess(alone(BENT.new_x))
    assert len(omni.summary["added"]) == 2 + len(hypotheses)
    omni.save(tmp_path / "omni")
    loaded = ot.load(tmp_path / "omni", first_feature(), hypotheses=hypotheses)
    assert torch.equal(loaded(BENT.new_x), omni(BENT.new_x)) and loaded.summary == omni.summary


def test_the_papers_learners_take_a_list_too():
    def excess(hypotheses):
        options = {"epsilon": 0.05, "line_search": True, "max_steps": 8}
        omni = ot.paper.boost(first_feature(), BENT.data, hypotheses=hypotheses, **options)
        return (omni(BENT.x) - BENT.y).square().mean()

    assert excess([Stumps(), Trees(count=8)]) < excess(Stumps()) - 0.01
    with pytest.raises(TypeError, match="only the default learner"):
        excess([Stumps(), Finite(quadrants)])


def test_a_finite_class_beside_others_on_a_frame():
    frame = pd.DataFrame(BENT.x.numpy(), columns=list("abcd")).assign(kind=["u", "v"] * 750)
    agree = Finite(lambda rows: (rows.b * rows.c > 0).to_numpy())
    omni = ot.fit(None, (frame, BENT.y), hypotheses=[Linear(), agree])
    assert omni.summary["log_loss_after"] < 0.6 and "Finite" in omni.summary["added"]
    assert {"tests[0]", "a"} <= set(omni.summary["features"])


@pytest.mark.parametrize(
    ("hypotheses", "message"),
    [
        ([], "needs a class"),
        ([MLP(), None], "needs a class"),
        ([MLP, Trees()], r"MLP\(\)"),
        ([factory, factory], "only one network factory"),
        ([Finite(quadrants), Finite(quadrants)], "only one Finite"),
    ],
)
def test_a_wrong_list_is_named(hypotheses, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ot.fit(None, BENT.data, hypotheses=hypotheses)


def test_a_class_that_earns_nothing_is_called_once_and_left_out(monkeypatch):
    forests, true = calls(monkeypatch, TreeOracle, "boost"), problem(first_feature_of, 2000, 20)
    omni = ot.fit(first_feature_of, true.data)
    assert (omni.summary["epochs"], len(forests), len(omni.head.terms)) == (2, 1, 0)
    assert omni.summary["added"]["Trees"] == 0


def test_a_spent_network_is_not_trained_while_another_class_goes_on(monkeypatch):
    trainings = calls(monkeypatch, NeuralOracle, "train")
    omni = ot.fit(first_feature(), BENT.data, hypotheses=[Linear(), Trees(count=3, depth=2)])
    assert len(trainings) == 1 and omni.summary["epochs"] > 2


def test_the_summary_agrees_with_the_rows():
    large = problem(rows=8000, features=70)
    omni = ot.fit(first_feature_of, large.data)
    found = omni.summary
    before = binary_cross_entropy_with_logits(large.x[:, 0], large.y).item()
    after = binary_cross_entropy(omni(large.new_x), large.truth)
    assert found["rows"] == 8000
    assert found["log_loss_before"] == pytest.approx(float(before), abs=1e-5)
    assert found["log_loss_after"] == pytest.approx(float(after), abs=0.03)
    assert list(found["added"]) == ["rescaling", "single features", "MLP", "Trees"]
    assert sum(found["added"].values()) == pytest.approx(before - found["log_loss_after"], abs=1e-5)
    assert set(list(found["features"])[:3]) == {"x[1]", "x[2]", "x[3]"}
    found["added"].clear()
    assert omni.summary["added"]


def test_the_mean_of_the_folds_gains_from_more_weight_than_one_fold_earns(monkeypatch):
    def excess():
        return BENT.excess(ot.fit(first_feature(), BENT.data, hypotheses=Trees())(BENT.new_x))

    credited = excess()
    monkeypatch.setattr(averaging, "_MOST_NOISE", 0.0)
    assert credited < excess() - 0.0005


def test_an_audit_takes_a_list_and_a_stream_says_that_it_does_not():
    union, preds = [Stumps(), Trees(count=8)], BENT.x[:, 0].sigmoid()
    found = [ot.audit(preds, BENT.y, features=BENT.x, hypotheses=h) for h in (union, Stumps())]
    assert found[0].findings["auditor"].value > found[1].findings["auditor"].value
    with pytest.raises(TypeError, match="MLP with Trees has no online learner"):
        ot.OnlineOmnipredictor(hypotheses=[MLP(), Trees()])
