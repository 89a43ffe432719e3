"""The example under torchrun, as two nodes that meet on this machine's loopback."""

import os
import re
import socket
import subprocess
import sys

import pytest

from .test_examples import EXAMPLES


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def test_two_nodes_fit_one_predictor():
    launch = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    launch += ["--master-addr=127.0.0.1", "--local-addr=127.0.0.1", f"--master-port={free_port()}"]
    script = [EXAMPLES / "trainer.py", "--nodes=2", "--checkpoints=shared"]
    paths = os.pathsep.join([str(EXAMPLES.parent), os.environ.get("PYTHONPATH", "")])
    own = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0", "PYTHONPATH": paths}
    options = {"env": os.environ | own, "stdout": subprocess.PIPE, "text": True}
    nodes = [subprocess.Popen([*launch, f"--node-rank={i}", *script], **options) for i in (0, 1)]
    try:
        first, second = (node.communicate(timeout=300)[0] for node in nodes)
    finally:
        for node in nodes:
            node.terminate()
    assert [node.returncode for node in nodes] == [0, 0]
    before, after = map(float, re.search(r"test_log_loss +(\S+) -> (\S+)", first).groups())
    assert after < before - 0.1
    means = [re.search(r"rank (\d) of 2: mean prediction (\S+)", own) for own in (first, second)]
    assert [own[1] for own in means] == ["0", "1"]
    assert float(means[0][2]) == pytest.approx(float(means[1][2]), abs=1e-6)
