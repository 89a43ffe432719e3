import json
import os
import struct
import subprocess
import sys
from pathlib import Path

import pytest
import safetensors.torch
import torch
from torch import nn

import omnitorch as ot
from omnitorch._predictor import file
from omnitorch.hypotheses import MLP, Finite, Stumps, Trees
from tests.problems import factory, first_feature, network, problem, quadrants

BENT = problem(rows=800)
SAVED = Path(__file__).parent / "saved"
KINDS = {
    "mlp": {"hypotheses": MLP(width=4), "groups": quadrants},
    "network": {"hypotheses": factory, "losses": ot.losses.ConvexLipschitzLosses()},
    "trees": {"hypotheses": Trees(count=4, depth=2), "features": lambda x: x[:, 1:]},
    "finite": {"hypotheses": Finite(quadrants)},
    "stumps": {"hypotheses": Stumps()},
    "hard": {"hypotheses": MLP(width=8, hard_thresholds=True)},
}


def code_of(options):
    return {name: value for name, value in options.items() if name != "losses"}


@pytest.fixture(scope="module")
def omni():
    return ot.fit(first_feature(), BENT.data)


@pytest.fixture
def path(omni, tmp_path):
    omni.save(tmp_path / "omni.safetensors")
    return tmp_path / "omni.safetensors"


@pytest.mark.parametrize("kind", KINDS)
def test_a_reloaded_predictor_gives_identical_outputs(kind, tmp_path):
    omni = ot.fit(first_feature(), BENT.data, max_epochs=1, **KINDS[kind])
    omni.save(tmp_path / "first")
    ot.load(tmp_path / "first", first_feature(), **code_of(KINDS[kind])).save(tmp_path / "second")
    loaded = ot.load(tmp_path / "second", first_feature(), **code_of(KINDS[kind]))
    assert torch.equal(loaded(BENT.new_x), omni(BENT.new_x))
    draws = (p.sample(BENT.x, torch.Generator().manual_seed(0)) for p in (loaded, omni))
    assert torch.equal(*draws)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "stumps"])
def test_files_of_version_1_still_open(kind):
    expected = json.loads((SAVED / "v1.json").read_text())
    omni = ot.load(SAVED / f"v1-{kind}.safetensors", first_feature(), **code_of(KINDS[kind]))
    found = omni(torch.tensor(expected["x"]))
    torch.testing.assert_close(found, torch.tensor(expected[kind]), atol=1e-5, rtol=0)


def test_serving_imports_neither_lightning_nor_torchmetrics(tmp_path):
    ot.fit(None, BENT.data, max_epochs=1).save(tmp_path / "omni")
    script = (
        "import sys, torch, omnitorch as ot; ot.load(sys.argv[1])(torch.zeros(2, 4));"
        "print(*{'lightning', 'torchmetrics', 'pandas', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "omni"]).strip() == b""


def with_metadata(path, **changes):
    with safetensors.safe_open(path, "pt") as opened:
        metadata = opened.metadata() | changes
    tensors = {name: own.clone() for name, own in safetensors.torch.load_file(path).items()}
    if "structure" in changes:
        metadata["checksum"] = file._checksum(changes["structure"], tensors)
    return safetensors.torch.save(tensors, metadata)


def with_header(header):
    text = json.dumps(header).encode()
    return struct.pack("<Q", len(text)) + text


HUGE = {"dtype": "F32", "shape": [10**12], "data_offsets": [0, 4 * 10**12]}


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: b"", "truncated"),
        (lambda path: path.read_bytes()[:-9], "truncated"),
        (lambda path: path.read_bytes()[:-2] + b"\x01\x02", "checksum"),
        (lambda path: struct.pack("<Q", 2**60) + b"{}", "damaged"),
        (lambda path: with_header({"0": HUGE}), "damaged"),
        (lambda path: safetensors.torch.save({"a": torch.ones(1)}), "not an omnitorch predictor"),
        (lambda path: with_metadata(path, format_version="99"), "version '99'.*newer"),
        (lambda path: with_metadata(path, structure='{"_type": "os.system"}'), "damaged"),
        (lambda path: with_metadata(path, structure="[" * 10**5), "damaged"),
        (lambda path: with_metadata(path, structure="[]"), "no predictor"),
    ],
)
def test_bad_files_are_named(path, spoil, message):
    path.write_bytes(spoil(path))
    with pytest.raises(ValueError, match=message):
        ot.load(path, first_feature())


def test_a_pickle_is_refused_without_being_run(tmp_path):
    class Maker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    torch.save(Maker(), tmp_path / "pickle")
    with pytest.raises(ValueError, match="not a safetensors file"):
        ot.load(tmp_path / "pickle")
    assert not (tmp_path / "made").exists()


def test_another_base_model_is_detected(tmp_path):
    ot.fit(network(), BENT.data, max_epochs=0).save(tmp_path / "omni")
    drifted, rewired = network(), network()
    drifted(BENT.x)  # in training mode, which moves only BatchNorm's statistics
    rewired[2] = nn.Tanh()
    for other in (network(seed=1), drifted, rewired, lambda x: x[:, 0]):
        with pytest.raises(ValueError, match="different base model"):
            ot.load(tmp_path / "omni", other)
    assert ot.load(tmp_path / "omni", network().double())(BENT.x).shape == (800,)


def test_another_plain_function_is_detected(tmp_path):
    ot.fit(lambda x: x[:, 0], BENT.data, max_epochs=0).save(tmp_path / "omni")
    with pytest.raises(ValueError, match="different base model"):
        ot.load(tmp_path / "omni", lambda x: x[:, 1])
    assert ot.load(tmp_path / "omni", lambda rows: rows[:, 0])(BENT.x).shape == (800,)


def test_a_model_that_changed_after_the_fit_is_not_saved_as_if_it_had_not(tmp_path):
    model = first_feature()
    omni = ot.fit(model, BENT.data, max_epochs=0)
    model.weight.data += 1
    omni.save(tmp_path / "omni")
    with pytest.raises(ValueError, match="different base model"):
        ot.load(tmp_path / "omni", model)


@pytest.mark.parametrize(
    ("kind", "missing"),
    [
        ("mlp", "model"),
        ("mlp", "groups"),
        ("trees", "features"),
        ("network", "hypotheses"),
        ("finite", "hypotheses"),
    ],
)
def test_missing_code_is_asked_for(kind, missing):
    code = {"model": first_feature(), **code_of(KINDS[kind]), missing: None}
    with pytest.raises(ValueError, match=f"{missing}="):
        ot.load(SAVED / f"v1-{kind}.safetensors", **code)


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_crash_while_saving_leaves_the_old_file_whole(path, monkeypatch, step):
    before, other = path.read_bytes(), ot.fit(None, BENT.data, max_epochs=0)
    monkeypatch.setattr(os, step, lambda *_: sys.exit("crash"))
    with pytest.raises(SystemExit):
        other.save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("name", ["v2", "v2-classes", "v2-labels", "v2-many"])
def test_a_file_of_version_2_still_opens(name):
    """Between them they hold every kind of term."""
    expected = json.loads((SAVED / f"{name}.json").read_text())
    omni = ot.load(SAVED / f"{name}.safetensors")
    found = omni(expected["x"], scores=expected["scores"])
    torch.testing.assert_close(found, torch.tensor(expected["preds"]), atol=1e-5, rtol=0)
    assert omni.summary == expected["summary"]
