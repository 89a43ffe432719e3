"""A test that takes one of these must run in the process that `test_devices.py` starts."""

from contextlib import nullcontext

import pytest

from ..lightning.conftest import in_a_scratch_folder  # noqa: F401
from . import simulator
from .cases import NARROW, WIDE


@pytest.fixture(scope="session")
def plugged():
    return simulator.plug_in()


@pytest.fixture(params=[WIDE, NARROW])
def device(request, plugged):
    with simulator.without_float64() if request.param == NARROW else nullcontext():
        yield plugged


@pytest.fixture
def narrow(plugged):
    """The stricter device alone, for tests that take long."""
    with simulator.without_float64():
        yield plugged
