"""Two ranks under Lightning's DDP. One launch plays every case, and every rank is checked."""

import pickle

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import DistributedSampler

import omnitorch as ot
from omnitorch._core import Ranks
from omnitorch._predictor import ModelAdapter, read_rows
from tests.frames.cases import assert_same, native, patients
from tests.ranks import on_two_ranks

from .cases import (
    SHOPS,
    SHOPS_Y,
    TEST_X,
    TEST_Y,
    Theirs,
    X,
    Y,
    base,
    fitted,
    loader,
    log_loss,
    omni,
    small,
    trainer,
)

DDP = {"strategy": "ddp", "devices": 2}
FRAME, OUTCOMES, _ = patients(400)
# In this order, each rank's share lacks some of the other's levels.
FRAME = FRAME.assign(who=[f"p{row % 90}" for row in range(400)]).sort_values("ward")
WIDE = X.repeat(1, 100) + torch.randn(601, 300, generator=torch.Generator().manual_seed(0))


def omni_on_wide():
    return ot.OmniModule(hypotheses=ot.hypotheses.Trees())


def counted(data, **options):
    model, seen = base(), []
    model.register_forward_hook(lambda _, inputs, output: seen.append(len(output)))
    module = fitted(ot.OmniModule(model, **{"hypotheses": small(), **options}), data=data, **DDP)
    return module, sum(seen)


def work(rank, folder):
    found = {}

    own = slice(0, 150) if rank else slice(150, None)
    padded = loader(sampler=DistributedSampler(loader().dataset, 2, rank))
    cases = {"stream": list(loader()), "sharded": (X[own], Y[own]), "padded": padded}
    for name, data in cases.items():
        module, rows = counted(data)
        found[name] = rows, module.predictor(TEST_X)
    stumps, rows = counted((X, Y), hypotheses=ot.hypotheses.Stumps())
    found["stumps"] = rows, stumps.predictor(TEST_X)

    default = fitted(ot.OmniModule(ids="person"), data=(SHOPS, SHOPS_Y), **DDP).predictor
    found["default"] = default(SHOPS), default.summary
    found["wide"] = fitted(omni_on_wide(), data=(WIDE, Y), max_epochs=1, **DDP).predictor(WIDE)

    run = trainer(**DDP)
    found["test"] = [
        run.test(module, loader(TEST_X[:5], TEST_Y[:5], 2), verbose=False)[0],
        run.test(module, ot.OmniDataModule((TEST_X[:5], TEST_Y[:5])), verbose=False)[0],
    ]
    found["one row"] = run.test(module, ot.OmniDataModule((X[:1], Y[:1])), verbose=False)[0]
    fitted(max_epochs=1, **DDP).trainer.save_checkpoint(folder / "omni.ckpt")
    found["resumed"] = fitted(ckpt_path=folder / "omni.ckpt", **DDP).predictor(TEST_X)

    callback, theirs = ot.APCALCallback(data=loader(), hypotheses=small()), Theirs()
    saver = ModelCheckpoint(folder, "{step}", every_n_train_steps=1, save_top_k=-1)
    for trained, callbacks in ((theirs, [callback, saver]), (alone := Theirs(), [])):
        torch.manual_seed(0)
        training = loader(TEST_X[:200], TEST_Y[:200], 50)
        trainer(*callbacks, max_epochs=1, **DDP).fit(trained, training)
    early = Theirs.load_from_checkpoint(folder / "step=1.ckpt")
    found["within an epoch"] = ot.load(folder / "step=1.ckpt", early)(TEST_X)
    torch.testing.assert_close(theirs.state_dict(), alone.state_dict(), rtol=0, atol=0)
    found["beside"] = callback.predictor(TEST_X)

    frame = FRAME[own].iloc[:, :: 1 - 2 * rank]
    adapter, options = ModelAdapter(groups="ward", flatten=False), {"ids": "who"}
    rows = read_rows(adapter, (frame, OUTCOMES[own]), ranks=Ranks(rank, 2), **options)
    found["frame rows"] = [*rows.view, rows.ids]
    for name, data in (("frame", (frame, OUTCOMES[own])), ("whole frame", (FRAME, OUTCOMES))):
        module = ot.OmniModule(hypotheses=small(), groups="ward", **options)
        found[name] = fitted(module, data=data, max_epochs=1, **DDP).predictor(FRAME)

    with pytest.raises(ValueError, match="NaN") as caught:
        fitted(data=(X.index_fill(0, torch.tensor(7), torch.nan), Y), **DDP)
    found["error"] = str(caught.value)
    return found


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_two_ranks(work, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize(
    ("case", "rows"),
    [
        ("stream", [301, 300]),
        ("sharded", [451, 150]),
        ("padded", [301, 300]),
        ("stumps", [301, 300]),
    ],
)
def test_each_row_counts_once_and_all_ranks_end_as_well_as_one_process(ranks, case, rows):
    assert [rank[case][0] for rank in ranks] == rows
    assert torch.equal(ranks[0][case][1], ranks[1][case][1])
    hypotheses = ot.hypotheses.Stumps() if case == "stumps" else small()
    alone = ot.fit(base(), (X, Y), hypotheses=hypotheses, max_epochs=2)
    assert log_loss(lambda _: ranks[1][case][1]) == pytest.approx(log_loss(alone), abs=0.03)


def test_ranks_encode_a_frame_as_one_process_does(ranks):
    _, alone = native(FRAME, OUTCOMES, groups="ward", ids="who")
    joined = map(torch.cat, zip(ranks[1]["frame rows"], ranks[0]["frame rows"], strict=True))
    assert_same(joined, [*alone.view, alone.ids])
    assert all(ranks[0][name].equal(ranks[1][name]) for name in ("frame", "whole frame"))


def test_the_default_learner_agrees_between_ranks_and_with_one_process(ranks):
    (first, summary), (second, other) = (rank["default"] for rank in ranks)
    assert torch.equal(first, second) and summary == other and summary["added"]["Trees"] > 0
    alone = ot.fit(None, (SHOPS, SHOPS_Y), ids="person", max_epochs=2)
    assert summary["log_loss_after"] == pytest.approx(alone.summary["log_loss_after"], abs=0.015)
    assert (first - alone(SHOPS)).abs().mean() < 0.06


def test_a_wide_table_agrees_between_ranks_and_with_one_process(ranks):
    assert torch.equal(ranks[0]["wide"], ranks[1]["wide"])
    alone = ot.fit(None, (WIDE, Y), hypotheses=ot.hypotheses.Trees(), max_epochs=1)
    assert (ranks[0]["wide"] - alone(WIDE)).abs().mean() < 0.08


def test_a_resumed_run_equals_an_unbroken_one(ranks):
    assert all(torch.equal(rank["resumed"], rank["padded"][1]) for rank in ranks)


def test_figures_leave_out_the_padding(ranks):
    preds, target = ranks[0]["padded"][1][:5], TEST_Y[:5]
    expected = {
        "test_log_loss": float(torch.nn.functional.binary_cross_entropy(preds, target)),
        "test_calibration_error": float(ot.functional.proper_calibration_error(preds, target)),
        "test_multiaccuracy_error": abs(float((target - preds).mean())),
    }
    for rank in ranks:
        assert rank["test"] == [pytest.approx(expected, abs=1e-3)] * 2
    assert ranks[0]["one row"] == ranks[1]["one row"] != {}


def test_the_callback_ends_with_one_predictor(ranks):
    assert torch.equal(ranks[0]["beside"], ranks[1]["beside"])
    assert torch.equal(ranks[0]["within an epoch"], ranks[1]["within an epoch"])
    assert log_loss(lambda _: ranks[1]["beside"]) < 0.5


def test_an_error_in_one_ranks_rows_reaches_the_other(ranks):
    assert ranks[1]["error"] == "x contains NaN, first in row 7"
    assert ranks[0]["error"] == f"rank 1 could not read its rows: ValueError: {ranks[1]['error']}"


def test_the_predictor_survives_the_trip_that_spawned_processes_make():
    module = omni()
    worker = fitted(pickle.loads(pickle.dumps(module)), max_epochs=1)
    module.load_state_dict(worker.state_dict(), strict=False)
    assert torch.equal(module.predictor(X), worker.predictor(X))
