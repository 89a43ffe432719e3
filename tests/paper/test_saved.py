"""Files written by an earlier release must keep giving the same outputs.

``python -m tests.paper.test_saved`` writes those that are missing. Never replace one.
"""

import json
from pathlib import Path

import pytest
import torch

import omnitorch as ot
from benchmarks.stream import run
from omnitorch import paper
from omnitorch.hypotheses import MLP, Finite
from tests.streams import SETTINGS, forecaster, halves, model, play, problem, reload

SAVED = Path(__file__).parent / "saved"
STREAMS = ["finite", "basis", "mlp", "learner"]
OTHERS = {
    "online_to_batch": lambda data: paper.online_to_batch(
        None, data, hypotheses=Finite(), losses=ot.losses.ProperLosses(epsilon=0.5), rounds=12
    ),
    "oracle_efficient": lambda data: paper.oracle_efficient(None, data, rounds=12),
    "boost": lambda data: paper.boost(None, data, epsilon=0.2),
    "calibrator": lambda data: paper.ProperCalibrator(grid_size=16),
    "multiaccuracy": lambda data: paper.OnlineMultiaccuracy(Finite()),
    "drift": lambda data: _with_rows_waiting(
        ot.OnlineOmnipredictor(hypotheses=MLP(width=2), grid_size=32)
    ),
    "thresholds": lambda data: ot.OnlineOmnipredictor(
        hypotheses=Finite(), losses=ot.losses.ProperLosses(epsilon=0.5), horizon=100
    ),
}


def _with_rows_waiting(live):
    """After late outcomes, and so many rows that the last five will wait for their round."""
    run(live, *problem(2000, 1), 10, delay=2)
    return live


def outputs(name):
    """What the file's predictor says on fixed rows: for a stream, as it goes on learning."""
    path = SAVED / f"{name}.safetensors"
    loaded = reload(path, name) if name in SETTINGS else ot.load(path)
    x = (torch.arange(120.0).view(40, 3) * 0.37).frac()
    y = halves(x)[:, 0]
    if isinstance(loaded, paper.ProperCalibrator):
        loaded.update(loaded.sample(40), y)
        return loaded().tolist()
    if isinstance(loaded, ot.OnlineOmnipredictor):
        play(loaded, x, y, 8)
    return loaded(x[:8]).tolist()


@pytest.mark.parametrize("name", [*STREAMS, *OTHERS])
def test_a_stored_file_gives_its_stored_outputs(name):
    expected = json.loads((SAVED / "outputs.json").read_text())[name]
    assert outputs(name) == pytest.approx(expected, abs=1e-4)


def test_a_stream_is_not_resumed_without_its_code():
    with pytest.raises(ValueError, match="pass the same hypotheses="):
        ot.load(SAVED / "finite.safetensors", model)


def write_missing():
    table = SAVED / "outputs.json"
    known, data = json.loads(table.read_text()) if table.exists() else {}, problem(75)
    for name in [name for name in (*STREAMS, *OTHERS) if name not in known]:
        made = forecaster(name, grid_size=32) if name in STREAMS else OTHERS[name](data)
        if isinstance(made, paper.ProperCalibrator):
            made.update(made.sample(75), data[1])
        elif isinstance(made, ot.OnlineOmnipredictor):
            play(made, *data, 5)
        made.save(SAVED / f"{name}.safetensors")
        known[name] = outputs(name)
    table.write_text(json.dumps(known, indent=1) + "\n")


if __name__ == "__main__":
    write_missing()
