"""What the tests on the simulated device share."""

import torch

from omnitorch import hypotheses as hs

from ..problems import animals

CPU = torch.device("cpu")
WIDE, NARROW = "with float64", "without float64"
ANIMALS, CLASSES, LABELS = animals(300)
COSTS = torch.tensor([[0.0, 1, 4], [2, 0, 1], [1, 3, 0], [0.8, 0.8, 0.8]])


def tiny():
    return hs.MLP(width=4, steps=3, learning_rate=0.1)


def close(found, expected, tolerance=2e-3):
    found, expected = (torch.as_tensor(own).cpu().double() for own in (found, expected))
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=0)


def as_on_cpu(run, device, tolerance=2e-3):
    """``run(device)`` gives a tensor on that device, whichever it is."""
    found = run(device)
    assert found.device == device
    close(found, run(CPU), tolerance)


def signs(x):
    return x[:, :2] > 0


def parts_of(predictor):
    return {getattr(module, "_tag", None) for module in predictor.head.modules()}
