import pytest
import torch

import omnitorch as ot
from omnitorch._data import RowCollector
from tests.frames.cases import patients
from tests.lightning.cases import Theirs, X, Y, fitted, loader, small, trainer

FRAME, OUTCOMES, _ = patients(400)
FRAME = FRAME.assign(who=[f"p{row % 90}" for row in range(400)])


def module():
    return ot.OmniModule(hypotheses=small(), groups=["ward"], ids="who")


def test_a_trainer_fits_a_frame_as_fit_does_and_resumes(tmp_path):
    data, options = (FRAME, OUTCOMES), {"hypotheses": small(), "groups": ["ward"], "ids": "who"}
    expected = ot.fit(None, data, max_epochs=2, **options)(FRAME)
    fitted(module(), data=data, max_epochs=1).trainer.save_checkpoint(tmp_path / "half.ckpt")
    resumed = fitted(module(), data=data, ckpt_path=tmp_path / "half.ckpt")
    torch.testing.assert_close(resumed(FRAME.iloc[:, ::-1].drop(columns="who")), expected)
    torch.testing.assert_close(
        torch.cat(trainer().predict(resumed, ot.OmniDataModule(data))), expected
    )
    loaded = ot.OmniModule.load_from_checkpoint(tmp_path / "half.ckpt", hypotheses=small())
    assert loaded.predictor.viewer.column_names() == resumed.predictor.viewer.column_names()


@pytest.mark.parametrize("holder", ["data module", "callback"])
def test_ids_reach_the_rows(holder, monkeypatch):
    found, gather, ids = [], RowCollector.gather, torch.arange(len(X)) % 150
    monkeypatch.setattr(
        RowCollector, "gather", lambda *own: found.append(gather(*own)) or found[-1]
    )
    if holder == "callback":
        callback = ot.APCALCallback(loader(), ids=ids, hypotheses=small())
        trainer(callback, max_epochs=1).fit(Theirs(), loader(X[:200], Y[:200]))
    else:
        omni = ot.OmniModule(hypotheses=small())
        trainer(max_epochs=1).fit(omni, datamodule=ot.OmniDataModule((X, Y), ids=ids))
    assert len(found[0].ids.unique()) == 150 and found[0].ids[:150].equal(found[0].ids[150:300])
