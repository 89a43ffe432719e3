"""However a model is wrapped, it runs in evaluation mode and is left as it was."""

import copy
import functools
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import batch_norm, dropout

import omnitorch as ot
from tests.predictor.test_models import SMALL, quick
from tests.problems import network

pytestmark = pytest.mark.filterwarnings("error:.*evaluation mode")


class Wrapper:
    def __init__(self, net):
        self._parts = SimpleNamespace(nets={"main": [net]})

    @property
    def net(self):
        return self._parts.nets["main"][0]

    @torch.no_grad()
    def score(self, x):
        return self.net.forward(x)

    def __call__(self, x):
        return self.score(x)


class Unregistered(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.nets = [net]

    def forward(self, x):
        return self.nets[0](x)


def nested(net):
    def inner(x):
        return net.forward(x)

    return lambda x: (lambda rows: inner(rows))(x)


def cached(net):
    load = functools.cache(iter([net]).__next__)
    return lambda x: load()(x)


WRAPS = {
    "decorated": lambda net: torch.no_grad()(lambda x: net.forward(x)),
    "object": Wrapper,
    "method": lambda net: Wrapper(net).score,
    "partial": lambda net: functools.partial(Wrapper.score, Wrapper(net)),
    "default": lambda net: lambda x, own=net: own.forward(x),
    "closures": nested,
    "unregistered": Unregistered,
    "loaded on demand": cached,
    "switched on inside": lambda net: lambda x: net.train()(x),
}


@pytest.mark.parametrize("role", ["model", "features", "groups"])
@pytest.mark.parametrize("wrap", WRAPS)
def test_a_wrapped_network_is_evaluated_and_left_alone(wrap, role):
    net, twin = (network().append(nn.Tanh()) for _ in range(2))
    state = torch.get_rng_state()
    omni, expected = (
        ot.fit(data=SMALL.data, max_epochs=0, **{"model": None, role: code})
        for code in (WRAPS[wrap](net), twin.eval())
    )
    assert torch.equal(omni(SMALL.x), expected(SMALL.x))
    torch.testing.assert_close(net.state_dict(), twin.state_dict(), atol=0, rtol=0)
    assert all(layer.training for layer in net.modules())
    assert torch.equal(torch.get_rng_state(), state)
    assert not nn.modules.module._global_forward_pre_hooks


class Merging(nn.Linear):
    """Noisy until its own ``train`` is told otherwise, which also folds in a second weight."""

    def __init__(self):
        super().__init__(4, 1)
        self.extra, self.merged = nn.Parameter(torch.full((1, 4), 7.3)), False

    def train(self, mode=True):
        if mode == self.merged:
            self.weight.data += -self.extra if mode else self.extra
            self.merged = not mode
        return super().train(mode)

    def forward(self, x):
        time.sleep(0.001)
        return super().forward(x if self.merged else dropout(x))


class Stubborn(nn.Sequential):
    def train(self, mode=True):
        return super().train(True)


def test_layers_with_their_own_train_are_told_and_get_their_state_back():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        net = Stubborn(nn.Dropout(), Merging(), nn.Dropout().eval())
    before, expected = copy.deepcopy(net.state_dict()), quick(copy.deepcopy(net[1]).eval())(SMALL.x)
    with ThreadPoolExecutor(4) as pool:
        assert all(torch.equal(own, expected) for own in pool.map(quick(net), [SMALL.x] * 20))
    torch.testing.assert_close(net.state_dict(), before, atol=0, rtol=0)
    assert [layer.training for layer in net] == [True, True, False] and not net[1].merged


def test_modes_come_back_after_an_error():
    net = network()
    with pytest.raises(RuntimeError):
        quick(cached(net), SMALL.x[:, :3])
    assert net.training and not nn.modules.module._global_forward_pre_hooks


def with_own_generator():
    rng = np.random.default_rng(0)
    return lambda x: x[:, 0] + torch.tensor(rng.normal(size=len(x)))


@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda x: dropout(x)[:, 0],
        lambda: lambda x: x[:, 0].numpy() + np.random.rand(len(x)),
        with_own_generator,
    ],
)
def test_randomness_that_cannot_be_turned_off_is_reported(make):
    with pytest.warns(UserWarning, match="model= cannot be put in evaluation mode.*random"):
        quick(make())


def test_drawing_numbers_without_using_them_is_not_reported():
    with warnings.catch_warnings(action="error"):
        quick(lambda x: x[:, 0] + 0 * torch.rand(1))


def test_statistics_that_move_in_any_mode_are_reported_and_put_back():
    class Always(nn.BatchNorm1d):
        def forward(self, x):
            return batch_norm(x, self.running_mean, self.running_var, training=True)[:, 0]

    net = Always(4)
    with pytest.warns(UserWarning, match="running statistics"):
        omni = quick(net)
    omni(SMALL.x)
    assert not net.running_mean.any()


def test_a_compiled_predictor_evaluates_a_network_behind_a_function():
    omni = quick(nested(network()))
    torch.testing.assert_close(torch.compile(omni, backend="eager")(SMALL.x), omni(SMALL.x))
