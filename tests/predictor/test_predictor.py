import copy

import onnxruntime
import pytest
import torch

import omnitorch as ot
from omnitorch.hypotheses import MLP, Finite, Stumps, Trees
from tests.problems import factory, first_feature, network, problem, quadrants

from ..versions import needs_onnx_export

BENT = problem()
X = BENT.new_x


@pytest.fixture(scope="module")
def omni():
    return ot.fit(first_feature(), BENT.data, groups=quadrants)


def test_a_rows_prediction_does_not_depend_on_its_batch(omni):
    whole = omni(X.repeat(2, 1))
    assert whole.shape == (8000,) and not whole.requires_grad
    torch.testing.assert_close(whole[4000:], whole[:4000], atol=1e-5, rtol=0)
    torch.testing.assert_close(torch.cat([omni(x[None]) for x in X[:40]]), whole[:40])
    assert omni(X[:0]).shape == (0,)


def test_draws_are_seeded_and_centred_on_the_mean(omni):
    state = torch.get_rng_state()
    draws = [omni.sample(X, generator=torch.Generator().manual_seed(s)) for s in (0, 0, 1)]
    assert torch.equal(draws[0], draws[1]) and not torch.equal(draws[0], draws[2])
    assert not torch.equal(omni.sample(X), omni.sample(X))
    assert (draws[0] - omni(X)).abs().max() < 0.01 and (draws[0] - omni(X)).mean().abs() < 2e-4
    assert torch.equal(torch.get_rng_state(), state)


def test_decisions_are_best_responses(omni):
    costs = ot.losses.CostSensitive(false_positive=1, false_negative=5)
    assert torch.equal(omni.decide(X, costs).bool(), omni(X) > 1 / 6)
    actions = omni.decide(X[:50], lambda action, y: (action - y) ** 2)
    torch.testing.assert_close(actions.float(), omni(X[:50]), atol=2e-3, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_a_cast_changes_nothing(omni, dtype):
    cast, x = copy.deepcopy(omni).to("cpu", dtype), X.to(dtype)
    assert torch.equal(cast(x), omni(x))


def test_a_move_takes_every_tensor_and_leaves_the_users_model():
    model = network()
    moved = ot.fit(model, BENT.data).to("meta")
    assert all(tensor.is_meta for tensor in [*moved.parameters(), *moved.buffers()])
    assert not model[0].weight.is_meta


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (X[:, :3], "wrong number of features.* 4, but got 3"),
        (X[0], r"shape \(N, 4 features\)"),
        (X.log(), "NaN"),
        (None, "nothing to predict"),
    ],
)
def test_bad_batches_are_named(omni, x, message):
    with pytest.raises(ValueError, match=message):
        omni(x)


def exported(**options):
    omni = ot.fit(network(), BENT.data, max_epochs=2, **options)
    shapes = {"x": {0: torch.export.Dim("rows", max=2**31)}}
    return omni, torch.export.export(omni, (X[:5],), dynamic_shapes=shapes, strict=False)


@pytest.mark.parametrize(
    "options",
    [
        {"features": "1", "hypotheses": MLP(hard_thresholds=True)},
        {"hypotheses": factory, "losses": ot.losses.ConvexLipschitzLosses()},
        {"hypotheses": Finite(quadrants)},
        {"hypotheses": Stumps()},
    ],
)
def test_torch_export_with_any_batch_size(options):
    omni, program = exported(**options)
    for rows in (1, 3000):
        torch.testing.assert_close(program.module()(X[:rows]), omni(X[:rows]), atol=1e-5, rtol=0)


@pytest.mark.parametrize("options", [{"groups": quadrants}, {"hypotheses": Trees(count=4)}])
@needs_onnx_export
def test_onnx_agrees_with_onnxruntime(options, tmp_path):
    omni, program = exported(**options)
    assert len(omni.head.terms[-1].atoms)
    torch.onnx.export(program, f=tmp_path / "omni.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "omni.onnx")
    for rows in (1, 3000):
        (found,) = session.run(None, {"x": X[:rows].numpy()})
        torch.testing.assert_close(torch.from_numpy(found), omni(X[:rows]), atol=1e-4, rtol=0)
