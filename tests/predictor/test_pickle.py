"""A pickle holds the versioned state and the user's code, and names no module that could move.

``saved/v1.pickle`` holds predictors, rows and their outputs. Never write it again.
"""

import copy
import io
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch import nn

import omnitorch as ot
from omnitorch import paper
from omnitorch._core import Columns
from omnitorch.hypotheses import MLP, Finite, Linear, Stumps, Trees
from tests.streams import SETTINGS, factory, forecaster, halves, model, play, problem

X, Y = problem(120)
SAVED = Path(__file__).parent / "saved" / "v1.pickle"


class Drifting(paper.WeakLearner):
    """A user's learner, around one of the package's."""

    def __init__(self):
        super().__init__()
        self.inner, self.total = paper.MultiplicativeWeights(), 0.0

    def forward(self, features):
        return (self.inner(features) + self.total).tanh()

    def update(self, features, labels):
        self.inner.update(features, labels)
        self.total += float(labels.mean())


class OwnLinear(Linear):
    pass


class OwnFinite(Finite):
    def _read(self, features):
        return -super()._read(features)


def fit(base=model, **options):
    return ot.fit(base, (X, Y), **{"max_epochs": 1, "hypotheses": Stumps(), **options})


def played(live):
    play(live, X, Y, 7)
    return live


MAKERS = {
    "mlp": lambda: fit(hypotheses=MLP(width=4, steps=5), groups=halves),
    "network": lambda: fit(hypotheses=ot.hypotheses.Network(lambda d: factory(d), steps=5)),
    "trees": lambda: fit(hypotheses=Trees(count=2, depth=2)),
    "finite": lambda: fit(hypotheses=Finite([halves])),
    "own finite": lambda: fit(hypotheses=OwnFinite(halves)),
    "stored model": lambda: fit(Columns(0, 1), output="probs", features=Columns(1, 3)),
    "stacked": lambda: fit(fit(), output="probs"),
    "boost": lambda: paper.boost(model, (X, Y), epsilon=0.2),
    "online_to_batch": lambda: paper.online_to_batch(model, (X, Y), rounds=6),
    "oracle_efficient": lambda: paper.oracle_efficient(model, (X, Y), rounds=6),
    "not started": lambda: forecaster("network"),
    "multiaccuracy": lambda: played(paper.OnlineMultiaccuracy(Finite(halves))),
    "own class": lambda: played(forecaster("linear", hypotheses=OwnLinear())),
    "own learner": lambda: played(forecaster("finite", learner=paper.Resampled(Drifting(), 3))),
    **{f"{name} stream": lambda name=name: played(forecaster(name)) for name in SETTINGS},
}


def our_names(pickled):
    """Protocol 2 spells out each module and name in one instruction."""
    named = {arg for op, arg, _ in pickletools.genops(pickled) if op.name == "GLOBAL"}
    return {name for name in named if name.startswith("omnitorch")}


def through_torch(thing):
    torch.save(thing, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), map_location="cpu", weights_only=False)


@pytest.mark.parametrize("kind", MAKERS)
def test_a_pickle_names_one_function_and_goes_on_as_the_original(kind):
    omni = MAKERS[kind]()
    pickled = pickle.dumps(omni, protocol=2)
    assert our_names(pickled) == {"omnitorch _unpickle"}
    twins = [pickle.loads(pickled), through_torch(omni), copy.deepcopy(omni)]
    streams = isinstance(omni, ot.OnlineOmnipredictor)
    expected = (played(omni) if streams else omni)(X)
    for twin in twins:
        assert type(twin) is type(omni)
        assert torch.equal((played(twin) if streams else twin)(X), expected)


def test_a_calibrator_goes_on_with_the_same_draws():
    live = paper.ProperCalibrator(grid_size=16)
    live.update(live.sample(120), Y)
    pickled = pickle.dumps(live, protocol=2)
    assert our_names(pickled) == {"omnitorch _unpickle"}
    assert torch.equal(pickle.loads(pickled).sample(50), live.sample(50))


def test_joblib_names_no_private_module(tmp_path):
    joblib, omni = pytest.importorskip("joblib"), fit()
    joblib.dump(omni, tmp_path / "omni")
    assert b"omnitorch._" not in (tmp_path / "omni").read_bytes()
    assert torch.equal(joblib.load(tmp_path / "omni")(X), omni(X))


def test_a_model_that_was_trained_further_is_pickled_as_it_is_now(tmp_path):
    base = nn.Linear(3, 1)
    omni = fit(base)
    base.weight.data += 1
    twin, twin_base = pickle.loads(pickle.dumps((omni, base)))
    assert torch.equal(twin(X), omni(X)) and twin.viewer.model is twin_base and twin_base.training
    twin.save(tmp_path / "omni")
    with pytest.raises(ValueError, match="different base model"):
        ot.load(tmp_path / "omni", base)


@pytest.mark.parametrize("order", [1, -1])
def test_a_model_may_refer_back_to_its_predictor(order):
    base = factory(3)
    omni = fit(base, features="0")
    base.predictors, omni.threshold = [omni], 0.25
    twin, twin_base = pickle.loads(pickle.dumps((omni, base)[::order]))[::order]
    assert twin_base.predictors[0] is twin and twin.viewer.model is twin_base
    assert torch.equal(twin(X), omni(X)) and twin.threshold == 0.25


def test_a_shallow_copy_shares_its_parts_and_a_deep_one_keeps_hooks():
    omni = fit(lambda x: x[:, 0])
    omni.register_forward_hook(lambda module, inputs, output: -output)
    assert copy.copy(omni).head is omni.head
    assert (copy.deepcopy(omni)(X) < 0).all()


def test_a_newer_version_is_refused():
    rebuild, (version, *arguments) = fit().__reduce_ex__(2)
    with pytest.raises(ValueError, match="needs a newer omnitorch"):
        rebuild(version + 1, *arguments)


def test_a_pickle_of_version_1_still_opens_in_a_new_process():
    script = (
        "import pickle, sys, torch\n"
        "predictors, x, outputs = pickle.load(open(sys.argv[1], 'rb'))\n"
        "torch.testing.assert_close([p(x) for p in predictors], outputs, atol=1e-5, rtol=0)\n"
        "print(len(predictors), 'lightning' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script, SAVED]).split() == [
        b"3",
        b"False",
    ]


def answer(predictors, outputs):
    torch.testing.assert_close([predictor(X) for predictor in predictors], outputs)


def test_predictors_and_learners_reach_a_spawned_process():
    learner = paper.OnlineGradient()
    learner.update(X[:2], Y[:2])  # its state joins the rows that wait into a new tensor
    predictors = [learner, *(MAKERS[kind]() for kind in ("mlp", "network", "boost"))]
    arguments = predictors, [predictor(X) for predictor in predictors]
    process = torch.multiprocessing.get_context("spawn").Process(target=answer, args=arguments)
    process.start()
    process.join(60)
    assert process.exitcode == 0
