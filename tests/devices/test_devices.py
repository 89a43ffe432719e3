"""Runs the tests of `on_device_*.py` in a process of their own, as the simulated device needs."""

import subprocess
import sys
from pathlib import Path

import pytest

from . import simulator


@pytest.mark.skipif(not simulator.AVAILABLE, reason="this torch takes no backend in Python")
def test_every_entry_point_works_on_a_simulated_device():
    tests = sorted(Path(__file__).parent.glob("on_device_*.py"))
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *tests]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
