import copy
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn

import omnitorch as ot
from tests.problems import first_feature, network, problem

from ..versions import needs_strict_export

SMALL = problem(rows=400)


def quick(model, x=SMALL.x, **options):
    return ot.fit(model, (x, SMALL.y), max_epochs=0, **options)


@pytest.mark.parametrize(
    ("shape", "output"),
    [
        (lambda z: z, "logits"),
        (lambda z: torch.stack([1 - z / 2, 1 + z / 2], dim=1), "logits"),
        (lambda z: SimpleNamespace(logits=z[:, None]), "logits"),
        (lambda z: {"logits": z.double()}, "logits"),
        (lambda z: z.sigmoid().numpy(), "probs"),
        (lambda z: torch.stack([0 * z, z], dim=1).softmax(1), "probs"),
    ],
)
def test_every_output_layout_gives_the_same_predictor(shape, output):
    omni = quick(lambda x: shape(x[:, 0]), output=output)
    torch.testing.assert_close(omni(SMALL.x), quick(first_feature())(SMALL.x), atol=2e-3, rtol=0)


@pytest.mark.parametrize("output", ["probs", "logits"])
def test_a_model_that_is_certain_and_sometimes_wrong(output):
    def certain(x):
        probs = (x[:, 0] > 0).float()
        return probs if output == "probs" else probs.logit()

    assert SMALL.excess(quick(certain, output=output)(SMALL.new_x)) < 0.16


def test_probabilities_passed_as_logits_get_a_warning():
    with pytest.warns(UserWarning, match='output="probs"'):
        quick(lambda x: x[:, 0].sigmoid())


def test_three_classes_are_refused():
    with pytest.raises(ValueError, match="binary"):
        quick(lambda x: x[:, :3])


class TwoInputs(nn.Module):
    def forward(self, a, b):
        return a[:, 0]


@pytest.mark.parametrize(
    ("model", "layout"),
    [
        (TwoInputs(), lambda x: (x[:, :2], x[:, 2:])),
        (TwoInputs(), lambda x: {"b": x[:, 2:], "a": x[:, :2]}),
        (lambda batch: batch["a"][:, 0], lambda x: {"a": x[:, :2], "b": x[:, 2:]}),
        (first_feature(), lambda x: x.double().numpy()),
        (lambda height, weight: height[:, 0], lambda x: {"height": x[:, :2], "weight": x[:, 2:]}),
        (first_feature(), lambda x: x.tolist()),
        (first_feature(), lambda x: {"x": x}),
        (first_feature(), lambda x: {"features": x}),
    ],
)
def test_every_input_layout_gives_the_same_predictor(model, layout):
    preds = quick(model, layout(SMALL.x))(layout(SMALL.x))
    torch.testing.assert_close(preds, quick(first_feature())(SMALL.x), atol=2e-3, rtol=0)


def test_the_model_runs_once_for_each_row_and_is_never_changed():
    model, seen = network(), []
    model[3].eval()
    model.register_forward_hook(lambda _, inputs, __: seen.append(len(inputs[0])))
    before, x = copy.deepcopy(model.state_dict()), SMALL.x.clone()
    omni = ot.fit(model, (x, SMALL.y), features="1")
    assert sum(seen) == 400
    assert torch.equal(omni.train()(x), omni.eval()(x))
    assert seen[-2:] == [400, 400] and sum(seen) == 1200
    omni.requires_grad_(False).half()(x)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    assert [layer.training for layer in model] == [True, True, True, False, True]
    assert all(p.requires_grad and p.grad is None for p in model.parameters())
    assert not model[1]._forward_hooks and torch.equal(x, SMALL.x)


def test_a_submodules_name_equals_a_callable_though_the_next_layer_works_in_place():
    model = network().eval()
    by_name, by_call = quick(model, features="1"), quick(model, features=model[:2])
    assert torch.equal(by_name(SMALL.x), by_call(SMALL.x))


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding.from_pretrained(torch.eye(5))

    def forward(self, input_ids, attention_mask):
        return (self.embed(input_ids)[..., 4] * attention_mask).sum(1) - 2


def test_token_embeddings_are_averaged_over_the_unmasked_tokens():
    ids = torch.randint(5, (400, 6), generator=torch.Generator().manual_seed(0))
    batch = {"input_ids": ids, "attention_mask": torch.ones_like(ids)}
    target = (ids == 1).any(1)
    omni = ot.fit(Tokens(), (batch, target), features="embed")
    padded = {key: nn.functional.pad(value, (0, 3)) for key, value in batch.items()}
    torch.testing.assert_close(omni(padded), omni(batch))
    assert torch.equal(omni(batch) > 0.5, target)


def test_feature_maps_are_averaged_over_positions():
    model = nn.Sequential(nn.Identity(), nn.Flatten(), nn.AdaptiveAvgPool1d(1))
    images = SMALL.x[:, :, None, None].expand(-1, -1, 2, 2)
    by_call = quick(model, images, features=lambda x: x[:, :, 0, 0])
    torch.testing.assert_close(quick(model, images, features="0")(images), by_call(images))


def test_a_model_that_works_in_place_changes_no_data():
    x = SMALL.x.clone()
    omni = quick(lambda x: x.mul_(2)[:, 0], x)
    assert torch.equal(omni(x), omni(x)) and torch.equal(x, SMALL.x)


@pytest.mark.parametrize(
    "wrap",
    [lambda m: m.forward, lambda m: lambda x: m(x), lambda m: partial(nn.Module.__call__, m)],
)
def test_a_module_behind_a_function_is_evaluated_and_left_alone(wrap):
    model = network()
    assert torch.equal(quick(wrap(model))(SMALL.x), quick(network())(SMALL.x))
    assert model.training and model[1].num_batches_tracked == 0


def test_threads_share_a_model_that_is_in_training_mode():
    model = network()
    omni = quick(model)
    model[0].register_forward_hook(lambda *_: time.sleep(0.001))
    with ThreadPoolExecutor(4) as pool:
        preds = list(pool.map(omni, [SMALL.x] * 40))
    assert all(torch.equal(own, omni(SMALL.x)) for own in preds)
    assert model[1].training and model[1].num_batches_tracked == 0


def test_a_one_dimensional_layer_keeps_its_channels():
    model = nn.Sequential(nn.AvgPool1d(2), nn.Flatten(), nn.AdaptiveAvgPool1d(1))
    series = SMALL.x[:, :, None].expand(-1, -1, 6)
    by_call = quick(model, series, features=lambda x: model[0](x).mean(2))
    torch.testing.assert_close(quick(model, series, features="0")(series), by_call(series))


def test_the_predictor_takes_the_batches_that_it_was_fitted_on():
    batch = {"a": SMALL.x[:, :2], "b": SMALL.x[:, 2:], "score": SMALL.x[:, 0], "labels": SMALL.y}
    omni = ot.fit(None, batch, max_epochs=0)
    torch.testing.assert_close(omni(batch), quick(first_feature())(SMALL.x))


def test_a_predictor_serves_as_a_base_model(tmp_path):
    inner = quick(first_feature())
    outer = quick(inner, output="probs")
    outer.save(tmp_path / "outer")
    assert torch.equal(ot.load(tmp_path / "outer", inner)(SMALL.x), outer(SMALL.x))


@needs_strict_export
def test_a_strict_export_runs_the_model_in_evaluation_mode():
    omni = quick(network())
    program = torch.export.export(omni, (SMALL.x,), strict=True)
    torch.testing.assert_close(program.module()(SMALL.x), omni(SMALL.x))
