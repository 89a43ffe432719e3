import numpy as np
import pytest

import omnitorch as ot
from omnitorch.hypotheses import Finite
from tests.frames.cases import patients

FRAME, Y, TRUTH = patients(3000)


def play(live, frame, size, y=Y):
    for start in range(0, len(frame), size):
        rows = frame[start : start + size]
        live.update(rows.iloc[:, ::-1], live.sample(rows), y[start : start + size])


def test_it_learns_from_frames_and_resumes_from_a_file(tmp_path):
    live = ot.OnlineOmnipredictor(groups="ward")
    play(live, FRAME, 20)
    assert np.corrcoef(live(FRAME), TRUTH)[0, 1] > 0.7
    live.save(tmp_path / "live")
    twin = ot.load(tmp_path / "live")
    for own in (live, twin):
        play(own, FRAME[:40].assign(ward="east"), 20)
    assert twin(FRAME).equal(live(FRAME))


def test_levels_that_come_after_the_first_row_are_learnt():
    frame, live = FRAME[["ward"]][:300].fillna("east"), ot.OnlineOmnipredictor(hypotheses=Finite())
    y = (frame.ward == frame.ward[frame.ward != frame.ward[0]].iloc[0]).to_numpy()
    play(live, frame, 1, y)
    assert ((live(frame) > 0.5).numpy() == y).all()


def test_a_refused_call_fixes_no_columns_and_adds_no_level():
    live = ot.OnlineOmnipredictor()
    with pytest.raises(ValueError, match="lengths"):
        live.update(FRAME[["age"]][:3], [0.5], [1])
    live.sample(FRAME[:3])
    before = live.viewer.column_names()
    with pytest.raises(ValueError, match="lengths"):
        live.update(FRAME[:3].assign(ward="east"), [0.5], [1])
    assert live.viewer.column_names() == before
    with pytest.raises(ValueError, match=r"'visits' holds numbers.*first batch"):
        ot.OnlineOmnipredictor(groups="visits").sample(FRAME[:9])
